"""Run jobs at once, each in a process of its own, and end in time whatever they do.

A job is a generator of rows. It is called with `alone`, a context in which all the other jobs are
paused, so that they disturb no timing.
"""

import multiprocessing
import os
import signal
import time
import traceback
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait

WANTS_TURN, ENDS_TURN, FINISHED = "wants a turn", "ends its turn", "finished"
# A turn starts after this many seconds, in which a device finishes what the others had queued.
DRAIN = 0.2


@dataclass
class Running:
    name: str
    process: multiprocessing.Process
    pipe: Connection
    deadline: float
    is_waiting: bool = False


def work(job, pipe):
    @contextmanager
    def alone():
        pipe.send(WANTS_TURN)
        pipe.recv()
        time.sleep(DRAIN)
        yield
        pipe.send(ENDS_TURN)

    try:
        for row in job(alone):
            pipe.send(row)
    except Exception as error:
        traceback.print_exc()
        pipe.send({"answer": f"{type(error).__name__}: {error}".splitlines()[0][:200]})
    pipe.send(FINISHED)


def rows_of(jobs, at_once, seconds, job_seconds, turn_seconds):
    """The name of a job and a row of it, as they come. Earlier jobs start first, and get their
    turns first. One that fails or is late gets a row whose "answer" says so.

    The limits are those of the whole run, of each job, and of each turn alone.
    """
    context, end = multiprocessing.get_context("spawn"), time.monotonic() + seconds
    queue, running, timed, turn_end = list(jobs), [], None, end

    def signal_all_but(exempt, number):
        for job in running:
            if job is not exempt and job.process.is_alive():
                os.kill(job.process.pid, number)

    try:
        while running or (queue and time.monotonic() < end):
            while queue and len(running) < at_once and timed is None and time.monotonic() < end:
                name, (ours, theirs) = queue.pop(0), context.Pipe()
                process = context.Process(target=work, args=(jobs[name], theirs), daemon=True)
                process.start()
                theirs.close()
                running.append(Running(name, process, ours, time.monotonic() + job_seconds))
            if timed is None and (timed := next((x for x in running if x.is_waiting), None)):
                signal_all_but(timed, signal.SIGSTOP)
                timed.is_waiting, turn_end = False, time.monotonic() + turn_seconds
                with suppress(OSError):  # it has died, which is found below
                    timed.pipe.send(None)
            ready = wait([job.pipe for job in running], timeout=0.1)
            for job in list(running):
                message, fault = None, None
                if job.pipe in ready:
                    try:
                        message = job.pipe.recv()
                    except (EOFError, OSError):
                        job.process.join(1)
                        fault = f"crashed with exit code {job.process.exitcode}"
                limit = min(end, job.deadline, turn_end if job is timed else end)
                if message != FINISHED and time.monotonic() > limit:
                    fault = fault or "stopped at its deadline"
                job.is_waiting |= message == WANTS_TURN
                if is_over := fault or message == FINISHED:
                    job.process.kill()
                    running.remove(job)
                if job is timed and (is_over or message == ENDS_TURN):
                    signal_all_but(timed, signal.SIGCONT)
                    timed = None
                if isinstance(message, dict):
                    yield job.name, message
                if fault:
                    yield job.name, {"answer": fault}
        for name in queue:
            yield name, {"answer": "not started, for lack of time"}
    finally:
        for job in running:
            job.process.kill()
