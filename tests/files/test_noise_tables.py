"""A table of N_ℓ gives the column, the unit and the convention that it states, or a message."""

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bispectra as bs
from bispectra.files import read_noise_spectra

L = np.arange(2, 301)
ONE = np.ones(len(L))
METHODS = "columns: [ell] [method-0] [method-1]"


def at_100(path, **options):
    return list(read_noise_spectra(path, 300, **options)[:, 100])


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ("", [1, 2, 2]),
        ("ell Nl_pol Nl_temp", [2, 1, 1]),
        ("ell N_EE N_TT", [2, 1, 1]),
        ("columns: [ell] [EE] [TT]", [2, 1, 1]),
        ("the multipole, then TT and EE", [1, 2, 2]),
    ],
)
def test_headings_choose_the_columns_and_bb_defaults_to_ee(text_table, header, expected):
    assert at_100(text_table(L, ONE, 2 * ONE, header=header), fields="TE") == expected


@pytest.mark.parametrize("header", ["ell 93GHz 145GHz", METHODS, "column 2 is EE, and column 3 is TT"])
def test_unknown_headings_are_not_taken_by_position(text_table, header):
    path = text_table(L, ONE, 2 * ONE, header=header)
    with pytest.raises(bs.InputError, match="no one column for TT.*--noise-cl-column"):
        at_100(path)
    assert at_100(path, column=2) == [2]
    assert (
        at_100(path, column="2,1", fields="TE") == at_100(path, column="EE=1,TT=2", fields="TE") == [2, 1, 1]
    )


@pytest.mark.parametrize(("count", "header"), [(9, ""), (3, "ell 27 GHz 39 GHz 93 GHz")])
def test_columns_that_may_be_anything_draw_a_warning(text_table, count, header):
    with pytest.warns(bs.BispectraWarning, match="read as TT, EE and BB in turn"):
        at_100(text_table(L, *[ONE] * count, header=header), fields="TE")


@pytest.mark.parametrize("first", ["ell", "order"])
@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_comments_that_a_spreadsheet_has_split_into_cells(tmp_path, first, separator):
    lines = ["# units = mK^2", f"# {first} TT EE", *(f"{l} 1e-6 2e-6 " for l in L)]
    (tmp_path / "noise.csv").write_text("\n".join(lines).replace(" ", separator))
    assert at_100(tmp_path / "noise.csv", fields="TE") == pytest.approx([1, 2, 2])


def test_a_file_of_one_field_gives_no_other(text_table):
    path = text_table(L, ONE, 2 * ONE, header=f"temperature only\n{METHODS}")
    with pytest.warns(bs.BispectraWarning, match="method-0.* is read as TT, not method-1"):
        assert at_100(path) == [1]
    assert at_100(path, column="method-1") == [2]
    for column in (None, "method-1"):
        with pytest.raises(bs.InputError, match="no one column for EE"):
            at_100(path, fields="E", column=column)
    with pytest.raises(bs.InputError, match="no one column for TT"):
        at_100(text_table(L, ONE, header="polarization (EE)"))
    with pytest.raises(bs.InputError, match="both give EE"):
        at_100([path, path], fields="E")


@pytest.mark.parametrize(
    ("header", "scale"),
    [
        ("units = mK^2\nell TT", 1e6),
        ('"Unit:";"K_CMB**2";;\nell TT', 1e12),
        ("N_l in $\\mu$K$^2$ sr\nell TT", 1),
        ("Noise (mK²)", 1e6),
        ("ell TT\n- mK2", 1e6),
        ("ell N_TT_mK2", 1e6),
        ("ell TT (mK^2)", 1e6),
        ("units = uK^2, converted from K^2\nell TT", 1),
        ("for a depth of 10 uK-arcmin and T = 2.7255 K\nell TT", 1),
    ],
)
def test_a_unit_anywhere_in_the_text_is_used(text_table, header, scale):
    assert at_100(text_table(L, 2e-8 * ONE, header=header)) == pytest.approx([2e-8 * scale])


@pytest.mark.parametrize(
    "header",
    [
        "units = Jy^2/sr",
        "units: uK^2 arcmin^2",
        "in (uK arcmin)^2",
        "units = 1e-3 uK^2",
        "converted from mK^2",
    ],
)
def test_a_unit_in_doubt_is_refused_until_it_is_given(text_table, header):
    path = text_table(L, ONE, header=f"{header}\nell TT")
    with pytest.raises(bs.InputError, match="--noise-unit"):
        at_100(path)
    assert at_100(path, unit="force:mK2") == [1e6]


def as_dl(power):
    return power * L * (L + 1) / (2 * np.pi)


@pytest.mark.parametrize(
    ("power", "header"),
    [
        (as_dl(1 + (L / 100) ** -1.5), "ell TT"),
        (as_dl(1 + (L / 30) ** -3.5), "ell noise_TT"),
        (as_dl(1 + (L / 20) ** -2.0) * bs.gaussian_beam(15, 300)[2:] ** 2, ""),
        (ONE, "l(l+1) N_l / 2pi\nell TT"),
        (ONE, "ell Dl_TT"),
    ],
)
def test_dl_is_refused(text_table, power, header):
    with pytest.raises(bs.InputError, match="looks like D_ℓ"):
        read_noise_spectra(text_table(L, power, header=header), 50)


@pytest.mark.parametrize("fwhm", np.geomspace(5, 150, 12))
def test_a_beam_that_is_divided_out_is_not_taken_for_dl(text_table, fwhm):
    power = (1 + 30 / L) / bs.gaussian_beam(fwhm, 300)[2:] ** 2
    table = bs.files.NoiseTable(text_table(L, power, header="N_l, not D_l"))
    assert_allclose(table.spectrum("TT", 300, deconvolved=True)[2:], power)


@pytest.mark.parametrize("name", ["wmap3", "planck", "simons-observatory", "cmb-s4"])
def test_nor_are_the_combined_channels_of_a_survey(text_table, name):
    power = bs.Survey.preset(name).noise()
    table = bs.files.NoiseTable(text_table(np.arange(len(power)), power))
    assert_allclose(table.spectrum("TT", None, deconvolved=True), power)


def test_the_spectra_of_anafast(tmp_path, sky):
    cl = hp.anafast(sky)
    hp.write_cl(tmp_path / "noise.fits", cl)
    np.savetxt(tmp_path / "noise.txt", np.transpose([np.arange(24), *cl]))
    for name in ("noise.fits", "noise.txt"):
        assert_allclose(read_noise_spectra(tmp_path / name, None, fields="TE"), cl[:3])


def test_a_table_need_not_start_below_lmin(text_table):
    path = text_table(L[38:], 1 / L[38:], header="ell N_TT")
    assert_allclose(read_noise_spectra(path, 300, lmin=40)[0], 1 / np.arange(301).clip(40))
    with pytest.raises(bs.InputError, match="starts at ℓ = 40.*raise lmin to 40"):
        read_noise_spectra(path, 300, lmin=39)
    with pytest.warns(bs.BispectraWarning, match="starts at ℓ = 40"):
        read_noise_spectra(path, 300, lmin=None)
    with pytest.raises(bs.InputError, match="skips multipoles after ℓ = 40"):
        read_noise_spectra(text_table(L[38::10], ONE[38::10]), None, lmin=40)


@pytest.mark.parametrize("method", range(4))
def test_simons_observatorys_curves(shared, method):
    e, t = sorted((shared / "data/noise").glob("SO_LAT_Nell_*.txt"))
    table = bs.files.NoiseTable([e, t], column=f"Deproj-{method}")
    for name, path in (("TT", t), ("EE", e)):
        ell, *methods = np.loadtxt(path).T
        read = table.spectrum(name, None, lmin=40, deconvolved=True)
        assert_allclose(read[ell.astype(int)], methods[method], rtol=1e-12)


@pytest.mark.parametrize("text", ["spectra in K^2, converted to uK^2", "units = uK^2\nrescaled to mK^2"])
def test_units_that_disagree_are_refused_until_one_is_given(text_table, text):
    path = text_table(L, ONE, header=f"{text}\nl TT")
    with pytest.raises(bs.InputError, match="unit in doubt"):
        at_100(path)
    assert at_100(path, unit="uK2") == [1]


@pytest.mark.parametrize(
    "text", ["WMAP noise, band: K, 23 GHz", "white noise 45 uK-arcmin, 20 arcmin beam", "band: K, 2 years"]
)
def test_a_number_after_a_unit_is_no_exponent(text_table, text):
    assert at_100(text_table(L, ONE, header=f"{text}\nl TT")) == [1]


def polarized_weight(path):
    return bs.Channel(0, noise_cl=path).weight("E", 300)[100]


@pytest.mark.parametrize(
    "text",
    [
        "Thermodynamic temperature, uK^2",
        "noise in temperature, E and B",
        "noise of the polarization-sensitive bolometers",
        "all the noise, with polarization",
    ],
)
def test_a_word_in_the_title_does_not_displace_the_usual_columns(text_table, text):
    path = text_table(L, ONE, 2 * ONE, 3 * ONE, header=text)
    with pytest.warns(bs.BispectraWarning, match="read as TT, EE and BB in turn"):
        assert at_100(path, fields="TE") == [1, 2, 3]
        assert polarized_weight(path) == pytest.approx(1 / 2)


def test_a_lone_column_of_polarization_sensitive_detectors_is_tt(text_table):
    assert at_100(text_table(L, ONE, header="noise of the polarization-sensitive bolometers")) == [1]


@pytest.mark.parametrize("header", ["noise in temperature, E and B\nell one two", "the noise, with TT first"])
def test_a_survey_does_not_drop_columns_that_may_be_polarization(text_table, header):
    with pytest.raises(bs.InputError, match="no one column for EE"):
        polarized_weight(text_table(L, ONE, 2 * ONE, header=header))


@pytest.mark.parametrize("header", ["l N_TT N_EE b_l", "l N_T N_E b", "l T P B_l"])
def test_a_beam_is_not_read_as_bb(text_table, header):
    path = text_table(L, ONE, 2 * ONE, 0.9 * ONE, header=header)
    with pytest.raises(bs.InputError, match="no one column for BB"):
        at_100(path, fields="TE")
    assert at_100(path, fields="TE", column="1,2") == [1, 2, 2]


@pytest.mark.parametrize("header", ["l T E B", "l T_l E_l B_l", "l N_T N_E N_B", "l T pol BB", "l TT E B"])
def test_short_headings_name_the_spectra(text_table, header):
    assert at_100(text_table(L, ONE, 2 * ONE, 3 * ONE, header=header), fields="TE") == [1, 2, 3]


@pytest.mark.parametrize("header", ["l N_l b_l", "l N_l T_l", "l noise p_l", "ell N_ell err"])
def test_the_one_column_headed_as_noise_is_tt(text_table, header):
    path = text_table(L, ONE, 0.9 * ONE, header=header)
    assert at_100(path) == [1]
    with pytest.raises(bs.InputError, match="no one column for EE"):
        at_100(path, fields="E")


@pytest.mark.parametrize(
    "header",
    [
        "l D_TT_uK2",
        "l DTT_93",
        "l(l+1)N_l/2pi, beam not divided out\nl TT",
        "beam not divided out, given as D_l\nl TT",
    ],
)
def test_dl_with_a_high_knee_is_refused_by_its_label(text_table, header):
    with pytest.raises(bs.InputError, match="looks like D_ℓ"):
        at_100(text_table(L, as_dl(1 + (1000 / L) ** 1.5), header=header))


@pytest.mark.parametrize("text", ["compare with D_l of the CMB", "multiply by l(l+1)/2pi to plot it"])
def test_a_passing_mention_of_dl_does_not_refuse_white_noise(text_table, text):
    with pytest.warns(bs.BispectraWarning, match="is read as N_ℓ"):
        assert at_100(text_table(L, ONE, header=f"{text}\nl TT")) == [1]
