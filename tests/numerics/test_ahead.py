import threading
from concurrent.futures import ThreadPoolExecutor

from rtse.estimation.estimator import Estimator
from rtse.numerics import ahead
from rtse.pipeline.pipeline import Pipeline
from rtse.site import load_site
from rtse_sim.field import Field
from rtse_sim.scenario import Scenario
from rtse_sim.show import DEMO
from tests.sites import T0, entries_from, in_bulk


def test_the_worker_compiles_for_the_types_that_are_used():
    site = load_site(DEMO / "site.toml")
    pipeline = Pipeline(site)
    for window in in_bulk(pipeline.intake, entries_from(Field(site, Scenario()).ticks(T0, 5))):
        pipeline.solve(window)
    Estimator(site.network, site.points, method="lav").estimate(window.values)
    ahead.finish_compiling()
    for kernel in (*ahead._NEEDED, *ahead._LATER):
        assert kernel.signatures == [ahead.signature_of(kernel)], kernel


def test_a_kernel_is_not_waited_for_while_the_worker_is_on_another():
    worker, (first, second) = ahead._Worker(), ahead._LATER[:2]
    worker._kernels, worker._done = [first, second], {own.py_func: threading.Event() for own in (first, second)}
    with ThreadPoolExecutor(1) as thread:
        try:
            assert not thread.submit(worker.help_until, second.py_func).result(timeout=60)
        finally:
            for done in worker._done.values():
                done.set()
    assert worker.help_until(first.py_func)
