"""Runs a model's exports on real engines, and compares them with `predict`.

PostgreSQL takes part if QAM_POSTGRES is set, as under `make test-postgres`. It holds a connection string,
or is empty if the usual PG variables name the server.
"""

import datetime
import os
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

import duckdb
import numpy as np
import onnxruntime
import pandas as pd

DATABASES = ["duckdb", "sqlite", *["postgres"] * ("QAM_POSTGRES" in os.environ)]
ENGINES = [*DATABASES, "onnx"]
_DUCKDB = duckdb.connect(config={"threads": 1})
_POSTGRES_TYPES = {"floating": "float8", "integer": "bigint", "boolean": "boolean", "date": "date"}
_POSTGRES_TYPES |= {"timedelta64": "interval", "time": "time", "datetime64": "timestamp"}


def quoted(name):
    return '"' + name.replace('"', '""') + '"'


def _cells(table):
    return table.astype(object).where(table.notna(), None).to_numpy().tolist()


def query(database, sql, table, name="t"):
    """The query's result, when the database holds that table."""
    if database == "duckdb":
        with _DUCKDB.cursor() as connection:
            return connection.register(name, table).execute(sql).df()
    if database == "sqlite":
        with closing(sqlite3.connect(":memory:")) as connection:
            connection.execute(f"CREATE TABLE {quoted(name)} ({', '.join(map(quoted, table))})")
            is_time = datetime.date | datetime.time
            cells = [
                [str(c) if isinstance(c, is_time) else c for c in row] for row in _cells(table)
            ]
            places = ", ".join("?" * table.shape[1])
            connection.executemany(f"INSERT INTO {quoted(name)} VALUES ({places})", cells)
            return _frame(connection.execute(sql))
    import psycopg

    with psycopg.connect(os.environ["QAM_POSTGRES"]) as connection:
        columns = ", ".join(f"{quoted(n)} {_postgres_type(x)}" for n, x in table.items())
        connection.execute(f"CREATE TEMPORARY TABLE {quoted(name)} ({columns})")
        with connection.cursor().copy(f"COPY {quoted(name)} FROM STDIN") as copy:
            for row in _cells(table):
                copy.write_row(row)
        return _frame(connection.execute(sql))


def _postgres_type(column):
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.cat.categories
    is_zoned = isinstance(column.dtype, pd.DatetimeTZDtype)
    return (
        "timestamptz" if is_zoned else _POSTGRES_TYPES.get(pd.api.types.infer_dtype(column), "text")
    )


def _frame(cursor):
    return pd.DataFrame(cursor.fetchall(), columns=[column[0] for column in cursor.description])


def onnx_inputs(session, table):
    found = {}
    for wanted in session.get_inputs():
        x = table[wanted.name]
        if wanted.type == "tensor(string)":
            x = x.astype(object).map(str, na_action="ignore").fillna("")
        elif x.dtype.kind == "M":
            x = (x - pd.Timestamp(0, tz=x.dt.tz and "UTC")) / pd.Timedelta(days=1)
        elif x.dtype.kind == "m":
            x = x / pd.Timedelta(days=1)
        elif pd.api.types.infer_dtype(x) == "time":
            x = pd.to_timedelta(x.astype(str)) / pd.Timedelta(hours=1)
        found[wanted.name] = (
            x.to_numpy(object)
            if wanted.type == "tensor(string)"
            else x.astype("Float64").to_numpy(float, na_value=np.nan)
        )
    return found


def session_of(model, **options):
    settings = onnxruntime.SessionOptions()
    settings.intra_op_num_threads = 1
    with tempfile.TemporaryDirectory() as folder:
        model.to_onnx(path := Path(folder) / "model.onnx", **options)
        return onnxruntime.InferenceSession(path.read_bytes(), settings)


def exported(engine, model, table, **options):
    """By row and τ."""
    if engine != "onnx":
        return query(engine, model.to_sql("t", engine, **options), table).to_numpy(float)
    session = session_of(model, **options)
    (found,) = session.run(None, onnx_inputs(session, table))
    return found if session.get_inputs() else np.repeat(found, len(table), axis=0)


def assert_close(found, expected, engine):
    """To 1e-6 of each value, or to 1e-9 of a typical one where a sum passes through zero."""
    expected = np.asarray(expected, float).reshape(found.shape)
    typical = np.median(np.abs(np.nan_to_num(expected))) + 1e-3
    np.testing.assert_allclose(found, expected, 1e-6, 1e-9 * typical, err_msg=engine)


def assert_exports_agree(model, table, engines=ENGINES, expected=None, **options):
    expected = model.predict(table, **options) if expected is None else expected
    assert np.isfinite(np.asarray(expected)).any()
    for engine in engines:
        assert_close(exported(engine, model, table, **options), expected, engine)
