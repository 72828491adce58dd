"""A client that is told to stop, runs out of time or is killed; and the same command, run again."""

import signal

import pytest

import r2rils_dist as rd
from tests.faults.jobs import EVERY_ITERATION, FLAGS, ITERATIONS, assert_same_bits, fit, largest_file
from tests.faults.processes import signal_at_call, signal_at_file_change, signal_at_iteration


@pytest.fixture
def command(store, tmp_path):
    return "fit", store, *FLAGS, "--out", tmp_path / "model", "--checkpoint", tmp_path / "state"


@pytest.mark.parametrize(
    "number", [signal.SIGTERM, signal.SIGUSR1, signal.SIGINT], ids=lambda number: number.name
)
def test_a_signal_saves_the_work_even_without_checkpoint(processes, command, unbroken, tmp_path, number):
    stopped = processes.command(*command[:-2], script=[(signal_at_iteration, 2, number)]).expect(75)
    assert stopped.result["stop_reason"] == "interrupted"
    assert "Run the same command again" in stopped.log
    assert [path.name for path in tmp_path.iterdir()] == ["model.checkpoint"]

    assert processes.command(*command[:-2]).expect(0).result["resumed_from"] == 2
    assert [path.name for path in tmp_path.iterdir()] == ["model"]
    assert_same_bits(tmp_path / "model", unbroken)


def test_a_signal_before_the_first_iteration_exits_with_75(processes, command, tmp_path):
    script = [(signal_at_call, "r2rils_dist._engine.engine:Engine._counted", 1, signal.SIGTERM)]
    assert "Traceback" not in processes.command(*command, script=script).expect(75).log
    assert list(tmp_path.iterdir()) == []


def test_a_second_ctrl_c_does_not_wait(processes, command):
    script = [(signal_at_call, "r2rils_dist._engine.engine:Engine._counted", 1, signal.SIGINT)] * 2
    processes.command(*command, script=script).expect(130)


def test_a_signal_during_the_final_save_lets_it_finish(processes, command, unbroken, tmp_path):
    script = [(signal_at_file_change, tmp_path / "model", 25, signal.SIGTERM)]  # past the trial write
    processes.command(*command, script=script).expect(0)
    assert_same_bits(tmp_path / "model", unbroken)


def test_a_job_with_a_time_limit_advances_in_every_run(processes, command, unbroken, tmp_path):
    reached = []
    while (run := processes.command(*command, "--time-limit", "0.001s")).wait() == 75:
        assert run.result["stop_reason"] == "time_limit"
        reached.append(run.result["iterations"])
        assert len(reached) <= ITERATIONS
    assert run.expect(0).result["resumed_from"] == reached[-1]
    assert reached[:3] == [1, 2, 3]
    assert_same_bits(tmp_path / "model", unbroken)


def test_a_client_killed_in_the_ridge_search_and_in_the_fit_ends_with_the_same_model(
    processes, command, store
):
    expected = fit(store, ridge="auto")
    searching = sum(step.stage == "search" for step in expected.report.history)
    for iteration in (2, searching - 1, searching + 1):
        script = [(signal_at_iteration, iteration, signal.SIGKILL)]
        processes.command(*command, "--ridge=auto", script=script, config=EVERY_ITERATION).expect(
            -signal.SIGKILL
        )
    result = processes.command(*command, "--ridge=auto").expect(0).result
    assert searching - 1 <= result["resumed_from"] <= searching + 1
    assert_same_bits(result["model"], expected)


def test_a_kill_while_the_checkpoint_is_written_leaves_the_one_before(processes, command, unbroken, tmp_path):
    processes.command(*command, script=[(signal_at_iteration, 2, signal.SIGTERM)]).expect(75)
    script = [(signal_at_file_change, tmp_path / "state", 12)]
    processes.command(*command, script=script).expect(-signal.SIGKILL)
    assert processes.command(*command).expect(0).result["resumed_from"] == 2
    assert_same_bits(tmp_path / "model", unbroken)


def test_a_torn_checkpoint_falls_back_to_the_one_before(processes, command, unbroken, tmp_path):
    processes.command(*command, script=[(signal_at_iteration, 1, signal.SIGTERM)]).expect(75)
    earlier = set((tmp_path / "state").iterdir())
    processes.command(*command, "--time-limit=0.001").expect(75)
    (latest,) = set((tmp_path / "state").iterdir()) - earlier
    largest_file(latest).write_bytes(b"")

    run = processes.command(*command).expect(0)
    assert "Using the one before it" in run.log
    assert run.result["resumed_from"] == 1
    assert_same_bits(tmp_path / "model", unbroken)


def test_a_checkpoint_of_another_job_is_refused_and_kept(processes, command, csv, tmp_path):
    processes.command(*command, script=[(signal_at_iteration, 2, signal.SIGTERM)]).expect(75)
    assert "seed was 0 and is now 1" in processes.command(*command, "--seed=1").expect(2).log

    (tmp_path / "changed.csv").write_text(csv.read_text() + "newcomer,100,3\n")
    rd.ingest(tmp_path / "changed.csv", tmp_path / "changed", block_entries=1600, client=False)
    log = processes.command("fit", tmp_path / "changed", *command[2:]).expect(2).log
    assert "data was 300 x 100" in log
    assert "is now 301 x 100" in log
    assert processes.command(*command).expect(0).result["resumed_from"] == 2
