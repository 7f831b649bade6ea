"""The forms that RT Plans take in the field, each built here with pydicom."""

import pytest

import mlcsim
from mlcsim import InputError

from rtplans import MILLENNIUM_120, item, positions, rt_beam, save_plan, tips


@pytest.fixture
def read(tmp_path):
    def read_beams(*beams, options=None, **elements):
        return mlcsim.read_plan(save_plan(tmp_path / "RP.dcm", *beams, **elements), **options or {})

    return read_beams


def turning(*points, **elements):
    return rt_beam(
        *({"GantryAngle": angle, "GantryRotationDirection": way} for angle, way in points),
        **elements,
    )


@pytest.mark.parametrize(
    ("points", "angles"),
    [
        ([(185, "CW"), (175, "CC"), (185, "NONE")], [185, 535, 185]),
        ([(180, "CW"), (180, "NONE"), (180, "NONE")], [180, 540, 540]),
        ([(5, "CC"), (5, "NONE")], [5, -355]),
        ([(359, "CW"), (1, "NONE")], [359, 361]),
        ([(0, "NONE"), (360, "NONE")], [0, 0]),
        # A pause or a rounding error within an arc is no extra turn.
        ([(10, "CW"), (20, "CW"), (20, "CW"), (19.9, "CW"), (30, "NONE")], [10, 20, 20, 19.9, 30]),
    ],
)
def test_the_gantry_turns_the_way_that_each_point_says(points, angles, read):
    plan = read(turning(*points))
    assert (plan.beams[0].gantry_deg.tolist(), plan.notes) == (pytest.approx(angles), ())


def test_directions_that_no_gantry_could_follow_are_not_believed(read):
    plan = read(turning((0, "CC"), (10, "CC"), (20, "NONE")))
    assert plan.beams[0].gantry_deg.tolist() == [0, 10, 20]
    assert "contradicts" in plan.notes[0]
    assert not read(turning((5, "CW"), (5, "NONE"), BeamType="STATIC")).beams[0].is_dynamic


def test_the_couch_turns_as_in_the_standards_example(read):
    start = {"PatientSupportAngle": 170, "PatientSupportRotationDirection": "CC"}
    plan = read(rt_beam(start, {"PatientSupportAngle": 160}))
    assert plan.beams[0].couch_path_deg.tolist() == [170, 520]


def test_a_dose_rate_holds_from_its_own_point_on(read):
    plan = read(rt_beam({"DoseRateSet": 100}, {"DoseRateSet": 600}, {}), groups=[(1, {1: 200})])
    assert plan.beams[0].dose_rates_mu_min.tolist() == [100, 600, 600]
    assert mlcsim.verify(mlcsim.simulate(plan, "ideal")).delivery_time_s == pytest.approx(60 + 10)


@pytest.mark.parametrize(
    ("keyword", "start", "end", "note"),
    [
        ("TableTopLongitudinalPosition", 0, 400, "the table moves"),
        ("IsocenterPosition", [0, 0, 0], [0, 0, 9], "the table moves"),
        ("NominalBeamEnergy", 6, 18, "the energy changes"),
        ("BeamLimitingDeviceAngle", 0, 30, "the collimator turns"),
        ("BeamLimitingDeviceAngle", 0, 360, None),
        ("TableTopEccentricAngle", 360, 0, None),
    ],
)
def test_what_changes_during_a_beam_is_remarked_on(keyword, start, end, note, read):
    notes = read(rt_beam({keyword: start}, {keyword: end})).notes
    assert [note in each for each in notes] == ([True] if note else [])


@pytest.mark.parametrize(
    ("name", "patient_id", "typed"),
    [
        ("山田^太郎", "P1", "山田太郎 AP"),
        ("王^明", "P1", "AP王"),
        ("Doe^Jo", "123", "DoeJo123"),
        ("Li^Wu", "P1", "LiArc"),
        ("Müller^Jörg", "P1", "MUELLER 1"),
        ("Núñez^Ana", "P1", "nunez_2"),
        ("Smith^Al", "0004711", "F4711"),
        ("Smith^Al", "ID7731905", "7731905 a"),
        ("Smith^Al", "7731905", "773-1905"),
        ("Smith^Al", "7731905", "AP_1905"),
        ("Zorblatsky^Al", "P1", "Zorbl_AP"),
    ],
)
def test_a_beam_named_for_the_patient_loses_its_name(name, patient_id, typed, read):
    beams = rt_beam(BeamName=typed, ManufacturerModelName="Clinac iX"), rt_beam(BeamName="RPO")
    plan = read(*beams, PatientName=name, PatientID=patient_id)
    assert [each.name for each in plan.beams] == ["", "RPO"]
    assert plan.machine == "Clinac iX"


def test_a_treatment_beam_without_mu_is_never_passed_over(cli, tmp_path):
    crossed = rt_beam({"BeamLimitingDevicePositionSequence": positions(MLCX=tips(9, -9))}, {})
    path = save_plan(tmp_path / "a.dcm", rt_beam(), crossed, groups=[(1, {1: 100, 2: None})])
    refused = cli("verify", path)
    assert (refused.status, "--mu 2=100" in refused.err) == (2, True)
    assert cli("verify", path, "--beam", 1).status == 0
    for given in ("2=30", "30"):
        judged = cli("verify", path, "--mu", given, "--json")
        assert (judged.status, judged.json["tnmu"]) == (1, 130)
    for unusable in ("1=30", "2=0", "nan", "2=", "lots"):
        assert cli("verify", path, "--mu", unusable).status == 2


def test_a_treatment_beam_that_no_group_lists_lacks_its_mu(read):
    with pytest.raises(InputError, match="no MU for treatment beam 2"):
        read(rt_beam(), rt_beam(), groups=[(1, {1: 100})])
    plan = read(rt_beam(), rt_beam(TreatmentDeliveryType="SETUP"), groups=[(1, {1: 100})])
    assert plan.notes == ("left out: beam 2 (setup)",)


def test_a_plan_with_no_fraction_scheme_takes_given_mu(read):
    assert read(groups=[], options={"mu": 80}).tnmu == 80
    with pytest.raises(InputError, match="states the MU of every beam"):
        read(options={"mu": 80})


def test_declared_leaves_without_positions_are_not_taken_for_an_open_field(read):
    jaws = {"BeamLimitingDevicePositionSequence": positions(ASYMX=[-9, 9], ASYMY=[-9, 9])}
    with pytest.raises(InputError, match="declares MLCX but gives no leaf positions"):
        read(rt_beam(jaws, {}))


def aperture(left, right):
    devices = positions(ASYMX=[0, 40], ASYMY=[0, 10], MLCX=tips(left, right))
    return {"BeamLimitingDevicePositionSequence": devices}


@pytest.mark.parametrize(
    "points",
    [
        pytest.param([aperture(0, 10), aperture(0, 10), aperture(30, 40)], id="PortPy"),
        pytest.param([aperture(5, 35), aperture(0, 10), aperture(30, 40)], id="PortPy, old start"),
        pytest.param([aperture(0, 10), aperture(30, 40), {}], id="matRad"),
    ],
)
def test_one_point_for_each_segment_is_noticed_and_can_be_read_as_meant(points, read):
    assert "--as-segments" in read(rt_beam(*points)).notes[0]
    (meant,) = read(rt_beam(*points), options={"as_segments": True}).beams
    assert mlcsim.plan_fluence(meant, 10).values.tolist() == [[50, 0, 0, 50]]


def test_true_sliding_motion_is_not_taken_for_segments(read):
    later = [{"BeamLimitingDevicePositionSequence": positions(MLCX=tips(x, 40))} for x in (9, 20)]
    assert read(rt_beam(aperture(0, 10), *later)).notes == ()
    with pytest.raises(InputError, match="true sliding motion"):
        read(rt_beam(aperture(0, 10), *later), options={"as_segments": True})


@pytest.mark.parametrize("maker", ["Anatomodel", "Tomographic Systems", "Delhi Art"])
def test_only_tomotherapy_itself_is_refused(maker, read):
    assert read(Manufacturer=maker).tnmu == 100


def enhanced_beam(device_type="130331", mode="VARIABLE", angle=0.0, offset=(0.0, 0.0)):
    def device(index, code, degrees, boundaries):
        delimiters = item(
            NumberOfParallelRTBeamDelimiters=len(boundaries) - 1,
            ParallelRTBeamDelimiterBoundaries=[float(each) for each in boundaries],
            ParallelRTBeamDelimiterOpeningMode=mode,
        )
        return item(
            DeviceIndex=index,
            DeviceTypeCodeSequence=[item(CodeValue=code)],
            BeamModifierOrientationAngle=degrees,
            ParallelRTBeamDelimiterDeviceSequence=[delimiters],
        )

    def opening(index, values):
        return item(
            ReferencedDeviceIndex=index,
            RTBeamLimitingDeviceOffset=list(offset),
            ParallelRTBeamDelimiterPositions=[float(each) for each in values],
        )

    start = [opening(1, [-20, 30]), opening(2, tips(-50, -40)), opening(3, [-60, -5, 60, 5])]
    return rt_beam(
        {"BeamLimitingDevicePositionSequence": [], "EnhancedRTBeamLimitingOpeningSequence": start},
        {"EnhancedRTBeamLimitingOpeningSequence": [opening(2, tips(40, 50))]},
        BeamLimitingDeviceSequence=[],
        EnhancedRTBeamLimitingDeviceDefinitionFlag="YES",
        EnhancedRTBeamLimitingDeviceSequence=[
            device(1, "130330", 90.0, [-200, 200]),
            device(2, device_type, angle, MILLENNIUM_120),
            device(3, "130331", 0.0, [-100, 0, 100]),
        ],
    )


def test_enhanced_devices_are_read(read):
    (beam,) = read(enhanced_beam()).beams
    assert (beam.x_jaws_mm, beam.y_jaws_mm.tolist()) == (None, [[-20, 30]] * 2)
    first, second = beam.layers
    assert (first.left_mm[:, 7].tolist(), first.right_mm[:, 7].tolist()) == ([-50, 40], [-40, 50])
    assert (second.left_mm[1].tolist(), second.right_mm[1].tolist()) == ([-60, -5], [60, 5])


@pytest.mark.parametrize(
    "change",
    [{"device_type": "130332"}, {"mode": "BINARY"}, {"angle": 45.0}, {"offset": (3.0, 0.0)}],
)
def test_an_enhanced_device_that_cannot_be_modelled_is_refused(change, read):
    with pytest.raises(InputError, match=r"device \d .*modelled"):
        read(enhanced_beam(**change))


def test_a_fault_in_mlcsim_is_not_blamed_on_the_file(read, monkeypatch):
    monkeypatch.setattr("mlc_io.plans.rtplan_beam.read_devices", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        read()
