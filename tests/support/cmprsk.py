"""R's cmprsk, as the judge of incidences."""

import math
import shutil
import subprocess
from statistics import NormalDist

import pandas as pd
import pytest

_CUMINC = """
for (one in split(d, d$sample)) {
  at <- timepoints(cuminc(one$time, one$status), pmin(TIMES, max(one$time)))
  places <- match(pmin(TIMES, max(one$time)), sort(unique(pmin(TIMES, max(one$time)))))
  cat(rbind(at$est["1 1", places], at$var["1 1", places]), "\\n")
}
"""


def run(script, frame):
    """The numbers that a script prints. It has the frame as `d`."""
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", "find.package('cmprsk')"]).returncode:
        pytest.skip("R's cmprsk package is not installed (Debian: apt-get install r-cran-cmprsk)")
    opening = 'library(cmprsk); options(digits = 15); d <- read.csv(file("stdin"))\n'
    done = subprocess.run(["Rscript", "-e", opening + script], input=frame.to_csv(), capture_output=True, text=True)
    assert not done.returncode, done.stderr
    return list(map(float, done.stdout.split()))


def assert_equal(curves, samples):
    """Each curve has points at the same times. Its sample is times and statuses: 1 the event, 2 another, 0 neither."""
    frames = [pd.DataFrame({"sample": i, "time": time, "status": status}) for i, (time, status) in enumerate(samples)]
    times = ", ".join(str(point.time) for point in curves[0])
    numbers = run(_CUMINC.replace("TIMES", f"c({times})"), pd.concat(frames))
    points = [point for curve in curves for point in curve]
    for point, incidence, variance in zip(points, numbers[::2], numbers[1::2], strict=True):
        band = [None, None]
        if 0 < incidence < 1 - 1e-12:
            spread = math.exp(NormalDist().inv_cdf(0.975) * math.sqrt(variance) / (incidence * -math.log(incidence)))
            band = [incidence**spread, incidence ** (1 / spread)]
        assert list(point.risk) == pytest.approx([incidence, *band], abs=1e-10)
