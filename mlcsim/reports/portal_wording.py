"""The first line about a set of portal images, for the terminal and the page alike."""

from collections.abc import Sequence

from verifier.portal.result import ImageComparison


def headline(
    results: Sequence[ImageComparison], predicted_from: str, unimaged: Sequence[int]
) -> str:
    """Return what follows PASS or FAIL: what was compared, and every limit on that.

    `unimaged` holds the numbers of the plan's beams that have no image.
    """
    count, failed = len(results), sum(not result.passed for result in results)
    if count == 1:
        subject = "the image differs from" if failed else "the image agrees with"
    elif failed:
        subject = f"{failed} of {count} images {'differs' if failed == 1 else 'differ'} from"
    else:
        subject = "both images agree with" if count == 2 else f"all {count} images agree with"
    parts = [f"{subject} {predicted_from} on the profile {results[0].machine.name}"]
    parts += dict.fromkeys(caveat for result in results for caveat in result.caveats)
    if unimaged:
        parts.append(f"no image of beam {', '.join(map(str, unimaged))}")
    return "; ".join(parts)
