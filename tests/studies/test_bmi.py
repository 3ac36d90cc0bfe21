import csv
import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
from scipy import stats

from jaxel import InputError, JaxelError
from jaxel.studies import BmiStudy, fetch_bmi, read_bmi, run_study
from jaxel.studies.bmi_data import BmiTrial

CONTENT = b"a stand-in for the file"
DIGEST = hashlib.sha256(CONTENT).hexdigest()


@pytest.fixture
def server(monkeypatch):
    """Serves its `content` on loopback, and counts requests."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.server.requests += 1
            self.send_response(200 if self.server.content else 404)
            self.end_headers()
            self.wfile.write(self.server.content)

        def log_message(self, *arguments):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.content, server.requests = CONTENT, 0
        server.url = f"http://127.0.0.1:{server.server_port}/bmiData.RData"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_a_download_is_cached_and_a_damaged_copy_replaced(server, tmp_path):
    path = fetch_bmi(server.url, tmp_path / "new", DIGEST)
    assert fetch_bmi(server.url, tmp_path / "new", DIGEST) == path
    assert server.requests == 1
    path.write_bytes(CONTENT[:5])
    assert fetch_bmi(server.url, tmp_path / "new", DIGEST).read_bytes() == CONTENT


@pytest.mark.parametrize(("content", "cause"), [(b"other", "SHA256 hash"), (b"", "404")])
def test_a_bad_download_is_not_kept(server, tmp_path, content, cause):
    server.content = content
    with pytest.raises(JaxelError, match=f"{cause}.*iqLearn.*data=FILE"):
        fetch_bmi(server.url, tmp_path, DIGEST)
    assert not list(tmp_path.iterdir())


def test_offline_the_error_says_where_to_get_the_file(server, tmp_path):
    server.shutdown()
    server.server_close()
    with pytest.raises(JaxelError, match=r"Could not download.*iqLearn.*data=FILE"):
        fetch_bmi(server.url, tmp_path)


@pytest.mark.parametrize("content", [None, b"", CONTENT])
def test_a_missing_or_foreign_file_is_refused(tmp_path, content):
    pytest.importorskip("rdata")
    if content is not None:
        (tmp_path / "file").write_bytes(content)
    with pytest.raises(InputError, match="data=FILE"):
        read_bmi(tmp_path / "file")


@pytest.mark.usefixtures("on_numpy")
def test_a_trial_with_a_plain_best_treatment_matches_the_closed_form(tmp_path):
    generator = np.random.default_rng(0)
    treatment = generator.integers(2, size=200)
    reward = generator.random(200) < np.where(treatment, 0.8, 0.2)
    trial = BmiTrial(generator.uniform(size=(200, 1)), treatment, 5.0 * reward)
    summary = run_study(BmiStudy(trial), tmp_path, 1).summary
    found = {row["quantity"]: row["value"] for row in summary}
    wins, losses = reward[treatment == 1].sum(), (~reward[treatment == 1]).sum()
    assert (found["chosen_mr"], found["weight_2_reward_1"]) == (200, wins)
    assert found["estimate"] == pytest.approx(wins / (wins + losses), abs=1e-6)
    ends = [found["hpd_low"], found["hpd_high"]]
    assert np.diff(stats.beta.cdf(ends, wins + 1, losses + 1)) == pytest.approx(0.95, abs=1e-3)
    assert min(found["p_relative"], found["p_absolute"]) > 0.999


@pytest.mark.usefixtures("on_numpy")
def test_the_script_gives_the_papers_figures(script, server, tmp_path, shared_data):
    pytest.importorskip("rdata")
    server.content = (shared_data / "bmi" / "bmiData.RData").read_bytes()
    script(f"url={server.url}", "cache=cache", "out=out", name="bmi")
    with open(tmp_path / "out" / "summary.csv") as file:
        found = {row["quantity"]: float(row["value"]) for row in csv.DictReader(file)}
    assert found == {
        "estimate": pytest.approx(0.63964, abs=1e-5),
        "hpd_low": pytest.approx(0.5485, abs=1e-4),
        "hpd_high": pytest.approx(0.7245, abs=1e-4),
        "p_relative": pytest.approx(0.917, abs=1e-3),
        "p_absolute": pytest.approx(0.9205, abs=2e-4),
        "patients": 210,
        "rewarded": 105,
        "chosen_mr": 96,
        "weight_0_reward_0": 65,
        "weight_0_reward_1": 34,
        "weight_2_reward_0": 40,
        "weight_2_reward_1": 71,
    }
