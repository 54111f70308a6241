import pytest

from tests.support.note_desk import Desk


@pytest.fixture
def desk(redis_url):
    desk = Desk(redis_url)
    yield desk
    desk.store.close()
