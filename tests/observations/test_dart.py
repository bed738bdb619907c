"""DART's ASCII observation sequences, written here line by line."""

import numpy as np
import pytest

from xdarn import InputError, open_observations
from xdarn.flags import Status

#: The copies of an obs_seq.final with two members.
FINAL = [
    "NCEP BUFR observation",
    "prior ensemble mean",
    "prior ensemble member   1",
    "prior ensemble member  2",
]


def record(numbers, location="loc3d\n 3.141592653589793 -1.570796326794897 850.0D2 2", kind="5", day=153005):
    """Return the lines of one observation, without links. `numbers` are its copies and then its flags."""
    return "\n".join(
        [*map(str, numbers), " -1 -1 -1", "obdef", location, "kind", kind, f" 3600 {day}", " 4.0"]
    )


def sequence(copies, flags, records):
    """Return a whole file, given the names of its copies and flags."""
    head = [
        " obs_sequence",
        "obs_kind_definitions",
        " 2",
        " 5 RADIOSONDE_TEMPERATURE",
        " 9 FLOAT_TEMPERATURE",
    ]
    head += [f" num_copies: {len(copies)} num_qc: {len(flags)}", f" num_obs: {len(records)} max_num_obs: 99"]
    body = [f" OBS   {i}\n{text}" for i, text in enumerate(records, 1)]
    return "\n".join([*head, *copies, *flags, f" first: 1 last: {len(records)}", *body]) + "\n"


@pytest.fixture
def read(tmp_path):
    """Return a function that saves text as a file, and opens that."""

    def read(text, **options):
        (tmp_path / "obs_seq").write_text(text)
        return open_observations(tmp_path / "obs_seq", **options)

    return read


def test_radians_variances_members_and_outcomes_are_translated(read):
    records = [record([280, 0, 279, 281, 1, outcome]) for outcome in (0, 1, 2, 6, 7)]
    failed = record([280, *[-888888.0] * 3, 1, 4])
    text = sequence(FINAL, ["Data QC", "DART quality control"], [*records, failed])
    observations = read(text)

    first = observations.isel(obs=0)
    expected = {"longitude": 180, "latitude": -90, "pressure": 85000, "error_variance": 4}
    assert {name: first[name].item() for name in expected} == expected
    assert first["time"] == np.datetime64("1601-01-01T01") + np.timedelta64(153005, "D")
    assert first["predicted"].values.tolist() == [279, 281]
    assert observations["predicted"][:, -1].isnull().all()
    rejected = Status.SOURCE_REJECTED
    statuses = [0, Status.PASSIVE, 0, rejected, rejected, Status.NOT_PREDICTED]
    assert observations["status"].values.tolist() == statuses

    again = read(text, accept={"DART quality control": [0, 7]}, ignore="predicted")
    assert "predicted" not in again
    assert np.flatnonzero(again["status"] == 0).tolist() == [0, 4]


def test_each_kind_of_vertical_has_its_column_and_only_known_types_have_units(read):
    records = [record([1, 0]), record([2, 9], "loc3d\n 0.0 0.0\n 50.0 3", "9")]
    observations = read(sequence(["observation"], ["QC"], records), names={"depth": "height"})
    np.testing.assert_array_equal(
        observations[["pressure", "depth"]].to_dataarray(), [[85000, np.nan], [np.nan, 50]]
    )
    assert "positive" not in observations["depth"].attrs
    assert observations["units"].values.tolist() == ["K", ""]
    assert observations["status"].values.tolist() == [0, Status.SOURCE_REJECTED]


def test_external_forward_operators_are_found_among_other_metadata(read):
    kind = "5\ngpsroref 1\n 0.5 0.5 GPSREF\nexternal_FO 4 1\n 1.0 2*2.5\n 4.0"
    observations = read(sequence(["observation"], [], [record([1], kind=kind)]))
    assert observations["predicted"][:, 0].values.tolist() == [1, 2.5, 2.5, 4]


def test_a_low_order_model_has_a_location_and_plain_days(read):
    observations = read(
        sequence(["observations", "truth"], [], [record([1, 2], "loc1d\n 0.25", "-3", day=2)])
    )
    assert observations["value"].item() == 1
    assert observations["location"].item() == 0.25
    assert observations["time"].item() == pytest.approx(2 + 1 / 24)


def test_a_sequence_cut_at_any_line_is_refused(read):
    lines = sequence(["observation"], ["QC"], [record([1, 0])] * 2).splitlines()
    for kept in range(1, len(lines)):
        with pytest.raises(InputError, match="truncated"):
            read("\n".join(lines[:kept]) + "\n")


def test_a_sequence_without_values_or_in_binary_says_so(read):
    with pytest.raises(InputError, match="no values"):
        read(sequence([], [], [record([])]))
    with pytest.raises(InputError, match="obs_sequence_tool"):
        read("\x0c\0\0\0obs_sequence\x0c\0\0\0")


def test_what_the_links_pass_over_was_deleted(read):
    links = [" -1 3 -1", " 1 3 -1", " 1 4 -1", " 3 -1 -1", " 4 -1 -1"]
    records = [record([280 + i]).replace(" -1 -1 -1", link) for i, link in enumerate(links)]
    text = sequence(["observation"], [], records).replace("last: 5", "last: 4")
    assert (read(text)["status"] == Status.SOURCE_REJECTED).values.tolist() == [0, 1, 0, 0, 1]
