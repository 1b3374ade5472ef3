import os
import signal

import numpy as np
import pytest
import xarray as xr
from helpers import assert_triplets, planted

import einop

da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")

MATRIX = planted((600, 240), 0.9 ** np.arange(240))


@pytest.mark.parametrize("method", ["auto", "ritz"])
@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize("chunks", [(200, -1), (-1, 100), ((1, 0, 399, 200), (7, 233))])
def test_any_chunking(chunks, is_wide, method):
    reads = []

    def count(chunk, block_id):
        reads.append(block_id)
        return chunk

    array = da.from_array(MATRIX, chunks).map_blocks(count, meta=MATRIX[:0, :0])
    result = einop.svd(array.T if is_wide else array, 5, method=method)
    assert_triplets(MATRIX.T if is_wide else MATRIX, result)
    assert reads.count((0, 0)) == result.passes <= (2 if method == "auto" else 12)


@pytest.mark.parametrize("method", ["auto", "ritz"])
@pytest.mark.parametrize("chunks", [(1, -1), (-1, 20), (1, 2000)])
def test_thin_chunks_make_few_intermediate_bytes(chunks, method):
    from dask.callbacks import Callback

    field, made = planted((60, 4000), 0.7 ** np.arange(60), np.float32), []
    with Callback(posttask=lambda key, value, *_: made.append(getattr(value, "nbytes", 0))):
        result = einop.svd(da.from_array(field, chunks), 5, method=method)
    assert_triplets(field, result)
    assert result.passes == 2
    assert sum(made) < 20 * field.nbytes * result.passes


@pytest.mark.parametrize("chunks", [(200, 100), (-1, 10)])
def test_chunks_too_many_to_hold(chunks, monkeypatch, budget):
    monkeypatch.setattr("einop._backends.streams.distributed._MOST_HELD_BYTES", 1000)
    budget(4)
    reads = []
    array = da.from_array(MATRIX, chunks).map_blocks(
        lambda chunk: reads.append(chunk.size) or chunk, meta=MATRIX[:0, :0]
    )
    result = einop.svd(array, 5)
    assert_triplets(MATRIX, result)
    assert sum(reads) == result.passes * MATRIX.size


def test_the_graph_does_not_grow():
    from dask.callbacks import Callback

    sizes = []
    with Callback(start=lambda graph: sizes.append(len(graph))):
        einop.svd(da.from_array(MATRIX, 200), 3, block_size=3)
    assert len(sizes) > 8
    assert len(set(sizes[:-1])) == 1


@pytest.mark.parametrize("method", ["auto", "ritz"])
@pytest.mark.parametrize("values", [0.9 ** np.arange(60), np.logspace(0, -7, 5)])
@pytest.mark.parametrize("long_side", ["U", "V"])
def test_a_long_side_past_the_budget_stays_lazy(long_side, values, method, budget, tmp_path):
    budget(0.4)
    matrix = planted((9000, 60), values, np.complex128)
    field = xr.DataArray(matrix.reshape(90, 100, 60), dims=("y", "x", "t")).chunk(y=40, t=35)
    split = {"cols": "t"} if long_side == "U" else {"rows": "t"}
    result = einop.svd(field, 5, method=method, **split)
    assert isinstance(getattr(result, long_side).data, da.Array)
    assert_triplets(matrix if long_side == "U" else matrix.T, result)
    result.save(tmp_path / "a.nc")
    xr.testing.assert_allclose(einop.load(tmp_path / "a.nc").U, result.U)


def test_a_lazy_side_keeps_its_thin_and_empty_chunks_in_order(budget):
    budget(0.02)
    chunks = (7, 0, 1, 22), 3, 100
    result = einop.svd(da.from_array(MATRIX.reshape(30, 20, 240), chunks), 5, cols=1)
    assert result.U.chunks[0] == (7, 1, 22)
    assert_triplets(MATRIX, result)


@pytest.fixture
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, processes=True, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.slow
def test_on_a_cluster_that_loses_a_worker(client, budget, tmp_path):
    array = da.from_array(MATRIX, 200)
    with distributed.get_task_stream(client) as stream:
        assert_triplets(MATRIX, einop.svd(array, 4))
    assert stream.data

    victims = list(client.run(os.getpid).values())[:1]

    def kill(step):
        if step.passes >= 2 and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    assert_triplets(MATRIX, einop.svd(array.persist(), 4, block_size=8, callback=kill))
    assert not victims

    budget(0.03)
    lazy = einop.svd(array, 4)
    lazy.save(tmp_path / "a.nc")
    assert isinstance(lazy.U, da.Array)
    assert_triplets(MATRIX, einop.load(tmp_path / "a.nc"))
