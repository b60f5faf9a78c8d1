import logging
import threading

import pypowsybl.network as networks
import pytest

from tests.formats.powsybl.samples import UCTE
from tieline import InputError
from tieline.formats.powsybl.log import captured_warnings

pytestmark = pytest.mark.slow
WARNED, WARNING = UCTE + "##TT\n", "TT block not supported"
SETTINGS = {
    "none": lambda logger: None,
    "disable": lambda logger: logging.disable(),
    "disabled": lambda logger: setattr(logger, "disabled", True),
    "high level": lambda logger: logger.setLevel(logging.CRITICAL),
    "low level": lambda logger: logger.setLevel(logging.DEBUG),
    "filter": lambda logger: logger.addFilter(lambda record: False),
}


def settings(logger):
    return (
        logger.level,
        logger.disabled,
        logger.propagate,
        logger.filters[:],
        logger.handlers[:],
        logger.manager.disable,
    )


@pytest.fixture
def logger():
    logger = logging.getLogger("powsybl")
    level, disabled, _, filters, _, disable = settings(logger)
    yield logger
    logger.disabled, logger.filters = disabled, filters
    logger.setLevel(level)
    logging.disable(disable)


@pytest.mark.parametrize("setting", SETTINGS)
def test_notes_do_not_depend_on_logging_and_leave_it_alone(read, logger, caplog, setting):
    SETTINGS[setting](logger)
    before = settings(logger)
    assert read("a.uct", WARNED).notes == (f"pypowsybl: {WARNING}",)
    assert settings(logger) == before
    assert WARNING not in caplog.messages


def test_the_callers_own_use_of_pypowsybl_is_logged_after_a_failed_read(read, logger, caplog):
    logger.setLevel(logging.WARNING)
    with pytest.raises(InputError):
        read("a.xiidm", "<a>")
    networks.load_from_string("a.uct", WARNED)
    assert WARNING in caplog.messages


@pytest.mark.parametrize(("level", "logged"), [(logging.WARNING, True), (logging.ERROR, False)])
def test_another_threads_warnings_go_to_its_log_and_not_to_our_notes(logger, caplog, level, logged):
    logger.setLevel(level)
    with captured_warnings() as warnings:
        (other := threading.Thread(target=networks.load_from_string, args=("a.uct", WARNED))).start()
        other.join()
    assert (warnings, WARNING in caplog.messages) == ([], logged)
