import threading
from contextlib import closing

from volfeed.config.settings import Settings
from volfeed.daemon.stages.calibrator.context import Context
from volfeed.daemon.stages.calibrator.model_jobs import Job
from volfeed.daemon.stages.calibrator.watchdog import Watchdog
from volfeed.store.connection import Store
from volfeed.store.lease import Lease


def test_the_last_answer_is_not_taken_for_that_of_the_next_request(redis_url):
    with closing(Store(redis_url, "volfeed")) as store:
        lease = Lease(store, "XYZ", "clean", "calibrator", 60).acquire("one")
        context = Context(lease, Settings(), Watchdog(), threading.Event())
        job = Job(context, "modeller", "rounds", "side_fits", 60)
        for answer in (b"first", b"second"):
            job.send(b"{}")
            assert job.answer() is None
            context.commit()
            assert job.answer() is None
            store.client.set(lease.keys("side_fits"), answer)
            assert job.answer() == answer
