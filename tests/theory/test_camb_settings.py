"""No name in a .toml file and no line of an .ini file is passed over or misread."""

import camb
import pytest

import bispectra as bs

FLAT = {"H0": 67.36, "ombh2": 0.02237, "omch2": 0.12, "ns": 0.9649, "As": 2.1e-9}
TOML = "".join(f"{name} = {value}\n" for name, value in FLAT.items())


@pytest.fixture
def base(tmp_path, monkeypatch):
    """The text of base.ini, which lies in the working folder."""
    monkeypatch.chdir(tmp_path)
    camb.set_params(**FLAT, tau=0.0544).write_ini("base.ini", validate=False)
    return (tmp_path / "base.ini").read_text()


def load(name, text, encoding="utf-8"):
    with open(name, "w", encoding=encoding) as file:
        file.write(text)
    return bs.Cosmology.load(name).camb_parameters(100)


def test_dotted_names_take_effect(base):
    expected = bs.Cosmology(**FLAT, tau=0.0544).camb_parameters(100).get_zre()
    dotted = bs.Cosmology(**FLAT, **{"Reion.optical_depth": 0.0544, "InitPower.r": 0.1}).camb_parameters(100)
    assert dotted.get_zre() == pytest.approx(expected) and dotted.WantTensors
    assert load("dotted.toml", TOML + "Reion.optical_depth = 0.0544").get_zre() == pytest.approx(expected)


def test_numbers_that_mean_something_else_to_camb(base):
    settings = load("mine.toml", TOML + "tau = 0.05\nnonlinear = 0\nlmax = 2500.0")
    assert (settings.NonLinear, settings.max_l) == ("NonLinear_none", 2700)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lmax": "2500"}, "lmax is the text"),
        ({"lmax": 2.5}, "lmax is 2.5"),
        ({"nonlinear": "false"}, "nonlinear is the text"),
        ({"tau": True}, "tau is True"),
        ({"Reion.optical_depth": 0.09}, "tau and Reion.optical_depth"),
        ({"Reion.redshift": 8}, "tau and Reion.redshift"),
        ({"InitPower.As": 3e-9}, "As and InitPower.As"),
        ({"h": 0.73}, "H0 and h"),
        ({"Reion.Reionization": False}, "tau does nothing"),
        ({"Reion.use_optical_depth": False}, "tau does nothing"),
        ({"r": 0.1, "WantTensors": False}, "r does nothing"),
        ({"HMCode_logT_AGN": 8.0}, "mead2020_feedback"),
        ({"H0": None, "cosmomc_theta": 0.0104, "DarkEnergy.w": -0.9}, "write it as w"),
        ({"omegam": 0.3}, "omegam"),
    ],
)
def test_a_name_that_would_be_ignored_is_refused(changes, message):
    with pytest.raises(bs.InputError, match=message):
        bs.Cosmology(**FLAT | {"tau": 0.0544} | changes)


def test_a_splined_primordial_spectrum_is_refused():
    with pytest.raises(bs.InputError, match="initial_power_model"):
        bs.Cosmology(H0=67, ombh2=0.022, omch2=0.12, tau=0.05, initial_power_model="SplinedInitialPower")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_ini_file_in_its_own_folder_overrules_its_defaults(base, encoding):
    lines = ["hubble\t= 73 # km/s/Mpc", "DEFAULT(base.ini)", "scalar_amp = 3d-9", "output_root = 1,2"]
    settings = load("mine.ini", "\n".join(lines), encoding)
    assert (settings.H0, settings.InitPower.As, settings.ombh2) == (73, 3e-9, 0.02237)


def test_a_file_may_switch_off_its_own_lines(base):
    settings = load("mine.ini", base + "\nre_redshift = 11\nl_max_tensor = 1500\n")
    assert (settings.Reion.optical_depth, settings.WantTensors) == (0.0544, False)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("H0 = 73", "line 2 .* H0, which CAMB would ignore: set hubble"),
        ("Hubble = 73", "set hubble"),
        ("hubble: 73", "line 2 .* KEY = VALUE"),
        ("hubble = 73\nhubble = 70", "line 3 .* again"),
        ("re_optical_depth = 0,0544", "line 2 .* decimal point"),
        ("scalar_amp(1) = 2.1 x 10^-9", "cut short"),
        ("k_eta_max_scalar = 30,000", "cut short"),
        ("initial_ratio(1) = 0.1", "set get_tensor_cls too"),
        ("re_redshift = 8", "set re_use_optical_depth too"),
        ("massive_neutrinos = 1 2", "raise nu_mass_eigenstates"),
        ("INCLUDE(mine.ini)", "includes itself"),
        ("INCLUDE(absent.ini)", "absent.ini does not exist"),
    ],
)
def test_a_line_that_would_be_misread_is_refused(base, line, message):
    with pytest.raises(bs.InputError, match=message):
        load("mine.ini", f"DEFAULT(base.ini)\n{line}\n")


def test_a_file_for_class_is_named_as_such(base):
    with pytest.raises(bs.InputError, match="for CLASS.*toml.*ombh2 for omega_b"):
        load("class.ini", "H0 = 67.3\nomega_b = 0.0224\nomega_cdm = 0.12\nA_s = 2.1e-9\n")
