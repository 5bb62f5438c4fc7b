"""Twenty clients enroll through the API, with retries, while the server is killed and restarted.

python benchmarks/web_load.py [PATIENTS]
"""

import http.client
import json
import random
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing
from pathlib import Path
from urllib.parse import urlsplit

import trialkit as tk
from trialkit.enrollment.access.accounts import Accounts

CLIENTS = 20
LEVELS = {"site": ["A", "B", "C", "D"], "sex": ["F", "M"]}


def start_server(path, *options, log=subprocess.DEVNULL):
    """Run `trialkit serve` on loopback. Returns the process and its address."""
    command = [sys.executable, "-m", "trialkit", "serve", path, *map(str, options)]
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log, text=True)
    words = process.stdout.readline().split()
    assert words, "the server did not start"
    return process, next(word for word in words if word.startswith("http"))


class Client:
    """Sends each request until it is answered."""

    def __init__(self, port, token):
        self.connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
        self.headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
        self.answers, self.latencies, self.waits, self.retries = [], [], [], 0

    def enroll(self, number):
        factors = {"site": "ABCD"[number % 4], "sex": "FM"[number // 4 % 2]}
        body = json.dumps({"patient_id": f"P-{number}", "factors": factors})
        began = time.perf_counter()
        while (sent := time.perf_counter()) < began + 120:
            try:
                self.connection.request("POST", "/api/v1/patients", body, self.headers)
                reply = self.connection.getresponse()
                patient = json.load(reply)
            except (OSError, http.client.HTTPException):
                self.connection.close()
                self.retries += 1
                time.sleep(0.1)
                continue
            assert reply.status in (200, 201), patient
            self.latencies.append(time.perf_counter() - sent)
            self.waits.append(time.perf_counter() - began)
            self.answers.append(patient)
            return
        raise TimeoutError("the server never came back")

    def run(self, numbers):
        with closing(self.connection):
            for number in numbers:
                self.enroll(number)


def enroll_through_kills(path, patients, kills):
    """Raise AssertionError unless nothing is lost or doubled. Returns the clients and the time."""
    design = tk.Minimization(factors=["site", "sex"])
    with (
        tk.Ledger.create(path, design, levels=LEVELS) as ledger,
        closing(Accounts.of(ledger)) as accounts,
    ):
        accounts.add_user(accounts.draft_user("capture-system", "site", {}), None)
        _, token = accounts.add_token("capture-system")
    server, address = start_server(path, "--port", 0)
    port = urlsplit(address).port
    clients = [Client(port, token) for _ in range(CLIENTS)]
    # A tenth of the patients are sent twice, by different clients at about the same time.
    requests = sorted([*range(patients), *range(0, patients, 10)])
    moments = sorted(random.sample(range(1, len(requests) // 4 * 3), kills))
    began = time.perf_counter()
    try:
        with ThreadPoolExecutor(CLIENTS) as pool:
            runs = [pool.submit(each.run, requests[at::CLIENTS]) for at, each in enumerate(clients)]
            for moment in moments:
                while sum(len(each.answers) for each in clients) < moment:
                    if not wait(runs, timeout=0.01).not_done:
                        break
                with server:
                    server.kill()
                server, _ = start_server(path, "--port", port)
            for run in runs:
                run.result()
        elapsed = time.perf_counter() - began
    finally:
        with server:
            server.kill()

    with tk.Ledger.open(path) as ledger:
        assert ledger.verify().patients == patients
        recorded = {(each.patient_id, each.number, each.arm) for each in ledger.patients()}
    answers = [answer for client in clients for answer in client.answers]
    assert {(each["patient_id"], each["number"], each["arm"]) for each in answers} == recorded
    first_times = [answer["patient_id"] for answer in answers if not answer["repeat"]]
    assert len(first_times) == len(set(first_times))
    return clients, elapsed


def percentile_99(lists):
    return statistics.quantiles([value for values in lists for value in values], n=100)[-1]


if __name__ == "__main__":
    patients = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
    for kills in (0, 5):
        with tempfile.TemporaryDirectory() as folder:
            clients, elapsed = enroll_through_kills(Path(folder, "trial.db"), patients, kills)
        print(
            f"{kills} kills: {patients / elapsed:.0f} patients a second, "
            f"{sum(client.retries for client in clients):,} retries; 99th percentile "
            f"{percentile_99(client.latencies for client in clients) * 1000:.0f} ms a request, "
            f"{percentile_99(client.waits for client in clients) * 1000:.0f} ms with its retries. "
            "Nothing was lost or doubled, and the ledger verifies."
        )
