import json
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from io import StringIO

import pytest

from bispectra.cli import main


@dataclass
class Run:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)

    @property
    def local(self):
        return self.json["independent"]["local"]

    @property
    def warnings(self):
        return [line for line in self.err.splitlines() if line.startswith("bispectra: warning: ")]

    @property
    def refusal(self):
        """The one message of a run that refused its input."""
        errors = [line for line in self.err.splitlines() if line.startswith("bispectra: error: ")]
        assert (self.status, self.out, len(errors)) == (2, "", 1), self.err
        assert self.err.endswith(errors[0] + "\n")
        return errors[0]


@pytest.fixture(scope="session")
def cli():
    """Run a command in this process. Text is split at blanks, and paths are not."""

    def run(*parts):
        words = [word for part in parts for word in (part.split() if isinstance(part, str) else [part])]
        with redirect_stdout(StringIO()) as out, redirect_stderr(StringIO()) as err:
            status = main(list(map(str, words)))
        return Run(status, out.getvalue(), err.getvalue())

    return run


@pytest.fixture(scope="session")
def model():
    """The options that `simulate` and `estimate` share for a small sky."""
    return "--cosmology wmap3 --lmax 32 --beam-fwhm 300 --noise-rms 10"


@pytest.fixture(scope="session")
def small_map(cli, model, tmp_path_factory):
    path = tmp_path_factory.mktemp("small") / "sky.fits"
    assert cli("simulate", path, "--nside 16", model).status == 0
    return path


@pytest.fixture(scope="session")
def estimate(cli, model, small_map):
    """`estimate` of the small sky. An option that the test gives takes the place of the default."""

    def run(*options, map=small_map):
        given = " ".join(str(option) for option in options).split()
        words = f"{model} --shapes local --sims 4".split()
        defaults = [
            f"{flag} {value}"
            for flag, value in zip(words[::2], words[1::2], strict=True)
            if flag not in given
        ]
        return cli("estimate", map, *defaults, *options)

    return run


@pytest.fixture(scope="session")
def wmap(shared):
    """The WMAP7 W map, in mK, and its mask."""
    names = "band_iqumap_r9_7yr_W", "temperature_analysis_mask_r9_7yr"
    return [shared / f"data/maps/wmap_{name}_v4_udgraded32.fits" for name in names]
