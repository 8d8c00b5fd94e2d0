"""Downloads, against a server on this machine that has PhysioNet's layout."""

import hashlib
import re
import threading
import time
import types
from collections import defaultdict
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler

import numpy as np
import pytest
import wfdb
from helpers import (
    beat_train,
    cohort_flags,
    serving,
    snapshot,
    write_databases,
    write_ludb,
    write_ptb_xl,
    write_record,
)

import ecgflow
from ecgflow.datasets import downloader, http, physionet

WHOLE_BYTES = 120 * 250 * 3


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server, file = self.server, self.server.root / self.path.removeprefix("/files/")
        fault = server.faults[file.name].pop(0) if server.faults[file.name] else None
        server.on_request(file)
        if isinstance(fault, tuple):
            self.send_response(fault[0])
            self.send_header("Retry-After", fault[1])
            return self.end_headers()
        if fault == "hang up":
            return None
        if fault == "busy" or not file.is_file():
            return self.send_error(503 if fault else 404)
        body, status = file.read_bytes(), 200
        if (asked := re.match(r"bytes=(\d+)-(\d*)", self.headers["Range"] or "")) and server.ranges:
            body, status = body[int(asked[1]) : int(asked[2] or len(body)) + 1], 206
        server.sent.append((f"{file.parts[-3]}/{file.name}", len(body)))
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        faulty = {"cut": body[: len(body) * 9 // 10], "corrupt": body[::-1]}
        return self.wfile.write(faulty.get(fault, body))

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    root = write_databases(tmp_path / "served", seconds=120, version="1.0.0")
    for folder in root.glob("*/1.0.0"):
        for header in folder.glob("*.hea"):
            header.with_suffix(".atr").write_bytes(b"\0\0")
        sums = [f"{hashlib.sha256(f.read_bytes()).hexdigest()} {f.name}" for f in folder.iterdir()]
        (folder / "SHA256SUMS.txt").write_text("\n".join(sums))
    with serving(Handler) as server:
        server.root, server.sent, server.faults, server.ranges = root, [], defaultdict(list), True
        server.on_request = lambda file: None
        monkeypatch.setenv("ECGFLOW_PHYSIONET_URL", f"{server.url}/files")
        monkeypatch.setenv("ECGFLOW_OFFLINE", "0")
        monkeypatch.setattr(http, "_FIRST_PAUSE_S", 0)
        yield server


@pytest.fixture
def root(tmp_path):
    return tmp_path / "data"


def assert_same_files(server, root, pattern):
    served = list((server.root / "mitdb" / "1.0.0").glob(pattern))
    assert served
    for file in served:
        assert (root / "mitdb" / file.name).read_bytes() == file.read_bytes()


def test_download_fetches_whole_records_once(server, root, cli):
    result = cli("download", "mitdb", "--data.root", root)
    assert (result.status, result.out) == (0, f"4 records in {root / 'mitdb'}\n")
    assert "record 4 of 4" in result.err
    assert_same_files(server, root, "30*")
    server.sent.clear()
    assert cli("download", "mitdb", "--data.root", root).status == 0
    assert [name for name, _ in server.sent] == ["mitdb/SHA256SUMS.txt", "mitdb/RECORDS"]


def test_ptb_xl_is_fetched_by_its_own_tables(server, root, cli):
    for source in (["ptb-xl"], ["-c", "ptb-xl.yaml"]):  # The server has nothing yet.
        refused = cli("download", *source, "--data.root", root)
        assert (refused.status, "download --config ptb-xl.yaml" in refused.err) == (2, True)
    write_ptb_xl(served := server.root / "ptb-xl" / "1.0.3", records=4)
    assert cli("download", "-c", "ptb-xl.yaml", "--data.root", root).out.startswith("3 records")
    name = "records100/00000/00003_lr.dat"
    assert (root / "ptb-xl" / name).read_bytes() == (served / name).read_bytes()
    server.sent.clear()
    assert cli("download", "-c", "ptb-xl.yaml", "--data.root", root).status == 0
    assert not server.sent


def test_fit_fetches_only_what_it_needs_and_gets_the_same_result(server, root, cli, tmp_path):
    assert cli("fit", "-c", "oznet.yaml", *cohort_flags(root), "--out", "excerpts").status == 0
    assert [size for name, size in server.sent if name.endswith(".dat")] == [23 * 250 * 3] * 12

    server.sent.clear()
    whole = write_databases(tmp_path / "whole", seconds=120)
    assert cli("fit", "-c", "oznet.yaml", *cohort_flags(whole), "--out", "complete").status == 0
    predictions = [(tmp_path / run / "predictions.csv") for run in ("excerpts", "complete")]
    assert predictions[0].read_text() == predictions[1].read_text()
    assert cli("test", "complete", "--data.root", root).status == 0
    assert server.sent == []


def test_download_takes_a_config(server, root, cli):
    (root.parent / "short.yaml").write_text("data: {dataset_options: {duration_s: 9}}")
    result = cli("download", "-c", "oznet.yaml", "-c", "short.yaml", "--data.root", root)
    assert (result.status, result.out) == (0, f"12 records in {root}\n")
    assert wfdb.rdheader(str(root / "nsrdb" / "303")).sig_len == 70 * 250


@pytest.mark.parametrize("ranges", [True, False])
def test_an_excerpt_is_a_valid_record(server, root, ranges):
    server.ranges = ranges
    physionet.ensure(root, "mitdb", seconds=10)
    excerpt = wfdb.rdrecord(str(root / "mitdb" / "300"), physical=False)
    whole = wfdb.rdrecord(str(server.root / "mitdb" / "1.0.0" / "300"), physical=False)
    np.testing.assert_array_equal(excerpt.d_signal, whole.d_signal[:2500])
    assert [checksum % 2**16 for checksum in excerpt.checksum] == excerpt.calc_checksum()
    assert (root / "mitdb" / "300.dat").stat().st_size == 2500 * 3


def test_an_excerpt_grows_when_more_is_needed(server, root, cli):
    assert cli("download", "mitdb", "--minutes", "0.2", "--data.root", root).status == 0
    for seconds, frames in [(5, 3000), (40, 10_000), (500, 30_000)]:
        physionet.ensure(root, "mitdb", seconds)
        assert wfdb.rdheader(str(root / "mitdb" / "303")).sig_len == frames
    assert_same_files(server, root, "*.hea")


def test_a_local_subset_is_used_as_it_is(server, root):
    write_databases(root, records=2)
    (root / "chfdb" / "RECORDS").unlink()
    (root / "nsrdb" / "RECORDS").write_bytes("301\r\n\r\n".encode("utf-16"))
    before = snapshot(root)
    found = [physionet.ensure(root, database, 500) for database in ("mitdb", "chfdb", "nsrdb")]
    assert found == [["300", "301"], ["300", "301"], ["301"]]
    assert (snapshot(root), server.sent) == (before, [])


def test_download_keeps_a_chosen_subset(server, root, cli):
    (root / "mitdb").mkdir(parents=True)
    (root / "mitdb" / "RECORDS").write_text("302\n")
    assert "leaves out 3 record(s)" in cli("download", "mitdb", "--data.root", root).err
    assert [header.stem for header in (root / "mitdb").glob("*.hea")] == ["302"]
    assert (root / "mitdb" / "RECORDS").read_text() == "302\n"


def test_an_excerpt_never_replaces_a_longer_file(server, root):
    physionet.download(root, "mitdb")
    (root / "mitdb" / "301.hea").unlink()
    physionet.ensure(root, "mitdb", seconds=10)
    assert_same_files(server, root, "30*")


@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize("faults", [["busy", "busy"], ["cut"], ["corrupt"], ["cut", "busy", "cut"]])
def test_passing_faults_are_retried(server, root, faults, ranges):
    server.faults["301.dat"], server.ranges = list(faults), ranges
    physionet.download(root, "mitdb")
    assert server.faults["301.dat"] == []
    assert_same_files(server, root, "*.dat")


def test_a_server_that_drops_the_first_connection_is_not_taken_for_offline(server, root):
    server.faults["SHA256SUMS.txt"] = ["hang up"]
    assert len(physionet.download(root, "mitdb")) == 4


def test_a_cut_transfer_is_noticed_without_checksums(server, root):
    (server.root / "mitdb" / "1.0.0" / "SHA256SUMS.txt").unlink()
    server.faults["301.dat"] = ["cut"]
    physionet.download(root, "mitdb")
    assert_same_files(server, root, "*.dat")


def test_an_excerpt_keeps_a_header_in_the_style_of_nsrdb(server, root):
    folder = server.root / "nsrdb" / "1.0.0"
    (folder / "SHA256SUMS.txt").unlink()
    signals = [f"300.dat 212 0 12 0 0 -1 0 ECG{number}" for number in (1, 2)]
    (folder / "300.hea").write_text("\r\n".join(["300 2 250 30000  8:04:00", *signals, "# 32 M"]))
    physionet.ensure(root, "nsrdb", seconds=10)
    header = wfdb.rdheader(str(root / "nsrdb" / "300"))
    assert (header.sig_len, header.base_time.hour, header.comments[0]) == (2500, 8, "32 M")
    digital = wfdb.rdrecord(str(folder / "300"), physical=False, sampto=2500).d_signal
    np.testing.assert_allclose(ecgflow.read(root / "nsrdb" / "300").signal, digital.T / 200, 1e-6)


def test_a_retry_continues_where_the_transfer_broke(server, root):
    server.faults["301.dat"] = ["cut"]
    physionet.download(root, "mitdb")
    first, second = [size for name, size in server.sent if name == "mitdb/301.dat"]
    assert first == WHOLE_BYTES
    assert second < WHOLE_BYTES / 2


@pytest.mark.parametrize(("fault", "reason"), [("busy", "HTTP 503"), ("corrupt", "SHA-256")])
def test_a_lasting_fault_leaves_no_half_files_and_a_rerun_finishes(
    server, root, cli, fault, reason
):
    server.faults["301.dat"] = [fault] * 4
    result = cli("download", "mitdb", "--data.root", root)
    assert result.status == 2
    assert re.search(f"301.dat failed 4 times .*{reason}", result.err)
    left = {path.name for path in (root / "mitdb").iterdir()} - {".download.lock"}
    whole = {name.removesuffix(".hea") for name in left if name.endswith(".hea")} - {"301"}
    assert left - {f"{name}.atr" for name in whole} == {
        "RECORDS",
        *(f"{name}.{ending}" for name in whole for ending in ("hea", "dat")),
    }
    assert len(physionet.ensure(root, "mitdb")) == 4
    assert_same_files(server, root, "*.dat")


def test_a_record_name_cannot_leave_the_folder(server, root, cli):
    (server.root / "mitdb" / "1.0.0" / "RECORDS").write_text("../../outside\n")
    result = cli("download", "mitdb", "--data.root", root)
    assert (result.status, root.exists()) == (2, False)
    assert "../../outside" in result.err


@pytest.mark.parametrize("switched_off", ["1", "0"])
def test_offline_says_at_once_what_is_expected(server, root, cli, monkeypatch, switched_off):
    server.shutdown()
    server.server_close()
    monkeypatch.setenv("ECGFLOW_OFFLINE", switched_off)
    monkeypatch.setattr(http.Server, "_wait", lambda *_: pytest.fail("it waited for a retry"))
    result = cli("fit", "--config", "oznet.yaml", "--data.root", root, "--out", "run")
    assert result.status == 2
    for expected in (str(root / "mitdb"), "ecgflow download mitdb", "--minutes 10", "ECGFLOW_DATA"):
        assert expected in result.err
    assert not root.exists()
    assert not (root.parent / "run").exists()


def test_beats_fetch_only_their_records_with_annotations(server, root):
    records = physionet.ensure(root, "mitdb", annotations=("atr",), only=["301", "999"])
    assert records == ["301"]
    assert sorted(path.name for path in root.glob("mitdb/3*")) == ["301.atr", "301.dat", "301.hea"]
    assert len(physionet.ensure(root, "mitdb")) == 4


def serve_annotated(server, database, names, symbols, notes=None, comment=""):
    folder = server.root / database / "1.0.0"
    for number, name in enumerate(names):
        path = write_record(
            folder / name, beat_train("N" * 20, seed=number)[0][:, None], leads=["II"]
        )
        samples = 400 * np.arange(1, len(symbols) + 1)
        wfdb.wrann(name, "atr", samples, list(symbols), aux_note=notes, write_dir=str(folder))
        with path.with_suffix(".hea").open("a") as header:
            header.write(comment.format(number // 2 + 1))
    (folder / "RECORDS").write_text("\n".join(names))
    return folder


def subjects_and_classes(name, root):
    data = ecgflow.ECGDataModule(name, root=str(root), test_fraction=1.0)
    return [each.subject.partition("/")[2] for each in data.recordings], data.classes


def test_an_annotated_database_is_fetched_by_its_name_and_keeps_people_together(server, root):
    serve_annotated(server, "incartdb", ["I01", "I02", "I03"], "NVN", comment="# patient {}\n")
    serve_annotated(server, "edb", ["e0103", "e0118", "e0122"], "NSN")
    serve_annotated(server, "cudb", ["cu01", "cu02"], "NV")
    people = ["patient1", "patient1", "patient2"]
    assert subjects_and_classes("incartdb", root) == (people, ["N", "V"])
    assert subjects_and_classes("edb", root) == (["e0103", "e0118", "e0118"], ["N", "S"])
    with pytest.warns(ecgflow.EcgflowWarning, match="Each record of cudb is taken for another"):
        assert subjects_and_classes("cudb", root) == (["cu01", "cu02"], ["N", "V"])
    server.sent.clear()
    with pytest.raises(ecgflow.EcgflowError, match="Did you mean 'simulated'"):
        ecgflow.ECGDataModule("simulatd")
    assert not server.sent


@pytest.mark.parametrize("database", ["afdb", "ltafdb"])
def test_fibrillation_databases_give_their_rhythms(server, root, cli, database):
    notes = ["(N", "", "", "", "(AFIB"]
    folder = serve_annotated(server, database, ["00735", "04015"], "+NVN+", notes)
    (folder / "00735.hea").write_text("00735 0 250 0\n")  # As afdb has two.
    assert cli("download", database, "--data.root", root).out.startswith("2 records")
    assert subjects_and_classes(database, root) == (["04015"], ["AFIB", "N"])


def test_challenge_2017_is_fetched_from_its_folders(server, root, cli):
    folder, names = server.root / "challenge-2017/1.0.0/training", ["A00/A00001", "A01/A01001"]
    for number, name in enumerate(names):
        write_record(folder / name, beat_train("N" * 12, seed=number)[0][:, None], 300, ["ECG"])
    (folder / "RECORDS").write_text("\n".join(names))
    (folder / "REFERENCE.csv").write_text("A00/A00001,N\nA01/A01001,~\n")
    assert cli("download", "challenge-2017", "--data.root", root).out.startswith("2 records")
    assert (root / "challenge-2017/training/RECORDS").read_text().split() == names
    server.sent.clear()
    found = ecgflow.create("dataset", "challenge-2017").recordings(root)
    assert [(each.path.name, each.label) for each in found] == [("A00001", "N"), ("A01001", "~")]
    assert not server.sent


def test_ludb_is_fetched_with_the_marks_of_every_lead(server, root):
    write_ludb(server.root / "ludb" / "1.0.1", records=2)
    found = ecgflow.create("dataset", "ludb").recordings(root)
    assert [len(each.stretches) for each in found] == [12, 12]


def test_four_files_are_fetched_at_once(server, root):
    together = threading.Barrier(4, timeout=20)
    server.on_request = lambda file: file.suffix == ".dat" and together.wait()
    physionet.download(root, "mitdb")
    assert not together.broken
    assert_same_files(server, root, "30*")


@pytest.fixture
def clock(monkeypatch):
    """The downloader's time, which passes only when it waits."""
    clock = types.SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(http, "time", clock)
    monkeypatch.setattr(http.Server, "_wait", lambda _, s: setattr(clock, "now", clock.now + s))
    return clock


@pytest.mark.parametrize("status", [429, 503])
@pytest.mark.parametrize("as_date", [False, True])
def test_a_server_that_asks_for_a_pause_gets_it(server, root, clock, status, as_date):
    asked, header = [], formatdate(time.time() + 100, usegmt=True) if as_date else "100"
    server.faults["RECORDS"] = [(status, header)] * 5
    server.on_request = lambda file: file.name == "RECORDS" and asked.append(clock.now)
    assert len(physionet.download(root, "mitdb")) == 4
    assert len(asked) == 6
    assert all(60 < pause <= 100 for pause in np.diff(asked))


@pytest.mark.parametrize(("header", "advice"), [("86400", "again in"), ("soon", "again later")])
def test_a_server_that_goes_on_refusing_ends_the_download(server, root, clock, cli, header, advice):
    server.faults["RECORDS"] = [(429, header)] * 20
    result = cli("download", "mitdb", "--data.root", root)
    assert (result.status, f"says to try {advice}" in result.err) == (2, True)


def test_the_mirror_is_chosen_by_its_name(server, root, monkeypatch):
    for name, url in {"s3": f"{server.url}/files", "physionet": "http://127.0.0.1:1"}.items():
        monkeypatch.setitem(downloader.SERVERS, name, url)
    monkeypatch.setenv("ECGFLOW_PHYSIONET_URL", "s3")
    assert len(physionet.download(root, "mitdb")) == 4


def test_franks_leads_are_fetched_only_where_they_are_used(server, root):
    folder = server.root / "ptbdb/1.0.0/patient001"
    folder.mkdir(parents=True)
    leads, signal = ["i", "ii", "vx"], np.tile(beat_train("N" * 20)[0][:, None], 3)
    record = wfdb.Record(
        p_signal=signal, record_name="s1", fs=250, sig_name=leads, units=["mV"] * 3,
        file_name=["s1.dat", "s1.dat", "s1.xyz"], fmt=["16"] * 3, adc_gain=[200] * 3,
        baseline=[0] * 3, comments=["Reason for admission: Myocardial infarction"],
    )  # fmt: skip
    record.set_d_features(do_adc=True)
    record.set_defaults()
    record.wrsamp(write_dir=str(folder))
    (folder.parent / "RECORDS").write_text("patient001/s1\n")
    for database in ("nsrdb", "svdb", "stdb"):
        write_record(root / database / "1", signal[:, :1], leads=["ii"])

    def fingerprint(leads="main", **options):
        options |= {"skip_s": 0, "duration_s": 8, "ltstdb": False}
        keys = {"root": str(root), "leads": leads, "test_fraction": 1.0}
        return ecgflow.ECGDataModule("nsr-sv-st-mi", options, **keys).fingerprints

    fingerprint(["ii"])
    without = fingerprint(frank_leads=False)
    assert [name[-3:] for name, _ in server.sent if "s1." in name] == ["hea", "dat"]
    assert wfdb.rdrecord(str(root / "ptbdb/patient001/s1")).sig_name == leads[:2]
    assert fingerprint() != without
    assert wfdb.rdrecord(str(root / "ptbdb/patient001/s1")).sig_name == leads
    assert fingerprint(frank_leads=False) == without


def test_the_two_names_of_ahadbs_recording_are_one_subject(server, root):
    serve_annotated(server, "ahadb", ["0001", "0201"], "NVN")
    assert subjects_and_classes("ahadb", root)[0] == ["0201", "0201"]
