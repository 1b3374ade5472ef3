import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

from einop._support.warning_filters import muted


def test_only_this_threads_warnings_are_muted():
    filters = list(warnings.filters)
    with muted() as met, ThreadPoolExecutor(1) as pool:
        warnings.warn("ours", RuntimeWarning, stacklevel=1)
        theirs = pool.submit(warnings.warn, "theirs")
    assert met == [RuntimeWarning] and warnings.filters == filters
    assert isinstance(theirs.exception(), UserWarning)  # the tests turn warnings into errors


def test_a_message_mutes_only_what_starts_with_it():
    with muted("large"), pytest.raises(UserWarning, match="small"):
        warnings.warn("large graph", stacklevel=1)
        warnings.warn("small graph", stacklevel=1)
