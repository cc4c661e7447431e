"""Survey files whose channels name tables of noise."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bispectra as bs

L = np.arange(40, 301)
ONE = np.ones(len(L))


@pytest.fixture
def survey(tmp_path):
    np.savetxt(tmp_path / "t.txt", np.c_[L, ONE, 2 * ONE], header="temperature\nell first second")
    np.savetxt(tmp_path / "e.txt", np.c_[L, 3 * ONE, 4 * ONE], header="polarization (EE)\nell first second")
    np.savetxt(tmp_path / "no_bb.txt", np.c_[L, ONE, 5 * ONE], header="ell N_TT N_EE")

    def load(*channels, lmin=40):
        tables = "".join(f"[[channels]]\nfwhm = 0\n{channel}\n" for channel in channels)
        (tmp_path / "survey.toml").write_text(f"fsky = 0.4\nlmin = {lmin}\nlmax = 300\n{tables}")
        return bs.Survey.load(tmp_path / "survey.toml")

    return load


def levels(survey):
    return [survey.noise(field=field)[100] for field in "TE"]


def test_a_table_needs_neither_bb_nor_rows_below_lmin(survey):
    assert_allclose(levels(survey('noise_cl = "no_bb.txt"')), [1, 5])
    assert_allclose(levels(survey('noise_cl = "no_bb.txt"\nnoise_unit = "mK2"')), [1e6, 5e6])
    with pytest.raises(bs.InputError, match="raise lmin to 40"):
        survey('noise_cl = "no_bb.txt"', lmin=30).noise()


def test_a_file_for_each_field_serves_in_one_channel_or_in_two(survey):
    t, e, both = (
        f'noise_column = "second"\nnoise_cl = {x}' for x in ("'t.txt'", "'e.txt'", ["e.txt", "t.txt"])
    )
    assert_allclose(levels(survey(both)), [2, 4])
    assert_allclose(levels(survey(t, e)), [2, 4])
    with pytest.raises(bs.InputError, match="no polarisation"):
        levels(survey(t))
    with pytest.raises(bs.InputError, match="need a file"):
        survey('noise = 1\nnoise_unit = "mK2"')
