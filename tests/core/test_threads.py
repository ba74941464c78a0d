"""The threads that BLAS may use on the host."""

from contextvars import Context

from threadpoolctl import threadpool_info, threadpool_limits

from gelfand_jax.core.arrays import THREADED_FROM, host_arithmetic


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_a_large_matrix_within_a_small_problem_gets_the_user_s_threads():
    for allowed in (1, 2):
        with host_arithmetic(1):  # so that SciPy's BLAS is loaded too
            pass
        with threadpool_limits(allowed, "blas"):
            usual = threads()
            with host_arithmetic(1):
                with host_arithmetic(THREADED_FROM):
                    assert threads() == usual
                assert threads() <= {1}
            assert threads() == usual


def test_calls_that_overlap_leave_the_threads_as_they_were():
    first, second = host_arithmetic(1), host_arithmetic(1)
    with host_arithmetic(1):
        pass
    with threadpool_limits(2, "blas"):
        usual = threads()
        # Each has a context of its own, as in two threads, and the first to begin ends first.
        one, other = Context(), Context()
        one.run(first.__enter__)
        other.run(second.__enter__)
        one.run(first.__exit__, None, None, None)
        assert threads() <= {1}
        other.run(second.__exit__, None, None, None)
        assert threads() == usual
