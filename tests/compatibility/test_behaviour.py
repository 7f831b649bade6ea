"""What each release shipped and documented still ends as it did: same exit status, same verdict.

`behaviour/COMMIT.json` holds what the release's own code made of its examples. Running them all
takes minutes, so `make test` leaves these tests to `make test-releases`.
"""

import fnmatch
import json
import re

import pytest

from release_examples import DATA, RECORDS, ROOT, needs_public_data, outcomes_of, unpack

RECORDED = {file.stem: json.loads(file.read_text("utf-8")) for file in RECORDS.glob("*.json")}

# (release, example, pattern of the outcomes): why they differ. Each stands in docs/upgrading.md.
ALLOWED = {
    ("2202e49", "scenarios/studies/leaf-speed.toml", "horseshoe, ideal, craft-balvert, 60, 4, *"): (
        "It passed in 50726be and passes again. 2202e49 failed it for a patch under 10% deep."
    ),
}


def test_every_release_is_recorded():
    contributing = (ROOT / "CONTRIBUTING.md").read_text("utf-8")
    assert sorted(re.findall(r"^\| `([0-9a-f]{7})` \|", contributing, re.M)) == sorted(RECORDED)


@pytest.fixture(scope="module")
def releases(tmp_path_factory):
    folders = {commit: tmp_path_factory.mktemp(commit) for commit in RECORDED}
    if not all(unpack(commit, folder) for commit, folder in folders.items()):
        pytest.skip("the git history of the releases is not here")
    return folders


@pytest.mark.releases
@pytest.mark.parametrize(
    ("commit", "name"), [(commit, name) for commit in sorted(RECORDED) for name in RECORDED[commit]]
)
def test_a_released_example_ends_as_it_did(commit, name, releases):
    example = releases[commit] / name
    if needs_public_data(example) and not DATA.exists():
        pytest.skip("this page uses the public data in ../shared, which is not here")
    now = outcomes_of(example, releases[commit])
    changed = {
        key: f"was {then}, is {now.get(key)}"
        for key, then in RECORDED[commit][name].items()
        if now.get(key) != then
    }
    for *place, pattern in ALLOWED:
        if place == [commit, name]:
            excused = fnmatch.filter(changed, pattern)
            assert excused, f"'{pattern}' no longer differs; take it off the list"
            changed = {key: change for key, change in changed.items() if key not in excused}
    assert changed == {}
