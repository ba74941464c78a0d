"""The threads that BLAS may use on the host."""

from threadpoolctl import threadpool_info, threadpool_limits

from gelfand_jax.core.arrays import THREADED_FROM, host_arithmetic


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_a_large_matrix_within_a_small_problem_gets_the_user_s_threads():
    for allowed in (1, 2):
        with host_arithmetic(THREADED_FROM):  # so that SciPy's BLAS is loaded too
            pass
        with threadpool_limits(allowed, "blas"):
            usual = threads()
            with host_arithmetic(1):
                with host_arithmetic(THREADED_FROM):
                    assert threads() == usual
                assert threads() <= {1}
            assert threads() == usual
