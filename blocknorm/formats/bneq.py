"""The native `.bneq` file: a JSON header and raw arrays. docs/file-layouts.md defines it."""

from __future__ import annotations

import json
import math
import struct
import zlib
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from blocknorm.arguments import checks
from blocknorm.errors import FormatError
from blocknorm.files import PathLike, writing
from blocknorm.formats.common.fact_records import facts_from, facts_record
from blocknorm.formats.common.group_records import (
    check_records,
    from_record,
    kinds_of,
    malformed,
    require,
    to_record,
)
from blocknorm.formats.common.invariants import check_contribution, check_order
from blocknorm.model import provenance
from blocknorm.model.chain import Chain
from blocknorm.model.correlation import Correlation
from blocknorm.model.descriptions import Descriptions
from blocknorm.model.equations import NormalEquations, equations_of, system_of
from blocknorm.model.facts import CONSTRAINED, OBSERVED
from blocknorm.model.groups import Group
from blocknorm.model.layout import Layout
from blocknorm.model.metadata import showing, with_edits
from blocknorm.model.rows import Columns, Rows
from blocknorm.model.system import Contribution, System
from blocknorm.model.tiles import Tiles
from blocknorm.size_limits import check_memory, check_parameters, memory_for

MAGIC = b"\x89BNEQ\r\n\x1a"  # as in PNG, a transfer in text mode spoils it
VERSION = 3  # but equations are written in the lowest version that can hold them
_PREFIX = struct.Struct("<8sIIQQ")  # magic, version, CRC-32, bytes of the header and of the arrays
_SINCE_2 = {
    "descriptions",
    "withdrawn",
    "invented",
    "facts",
    "estimates",
    "border",
    "exact",
}  # keys that may be absent

Record = dict[str, Any]


def write(neq: NormalEquations, path: PathLike) -> None:
    parts = encode(neq, path)
    with writing(path) as file:
        for part in parts:
            file.write(part)


def encode(neq: NormalEquations, path: PathLike) -> list[bytes | memoryview]:
    """The content of the file, in pieces that need no copy."""
    system, out = system_of(neq), _Encoder()
    with malformed(f"cannot write {path}"):  # rather than a file that will not load
        for contribution in system.contributions:
            check_contribution(system.layout, contribution)
        check_order(system.layout, system.order)
    content: Record = {
        "groups": [out.group(each) for each in system.layout.groups],
        "contributions": [out.contribution(each) for each in system.contributions],
        "order": out.array(system.order),
        "metadata": _json_value(showing(system, neq.metadata), f"cannot write {path}: metadata"),
        "arrays": [{"type": each.dtype.str, "shape": each.shape} for each in out.arrays],
    }
    described = {k: v for k, v in system.descriptions._asdict().items() if v}
    shown = with_edits(System.of(system.layout), neq.metadata).descriptions
    if shown != system.descriptions:
        content["descriptions"] = _json_value(described, f"cannot write {path}: a description")
    if system.withdrawn:
        content["withdrawn"] = sorted(system.withdrawn)
    header = json.dumps(content, sort_keys=True, separators=(",", ":"), allow_nan=False).encode()
    header += b" " * (-len(header) % 8)
    parts: list[bytes | memoryview] = [header, *(each.reshape(-1).data for each in out.arrays)]
    checksum = 0
    for part in parts:
        checksum = zlib.crc32(part, checksum)
    size = sum(each.nbytes for each in out.arrays)
    return [_PREFIX.pack(MAGIC, _version(content), checksum, len(header), size), *parts]


def read(data: bytes, path: PathLike) -> NormalEquations:
    version, header, body = _parts(data, path)
    # The arrays are copied, and a short word of JSON becomes an object of 60 bytes.
    check_memory(len(body) + 12 * len(header), "the content", path)
    with malformed(path), memory_for(path):
        content = json.loads(bytes(header))
        source = _Decoder(content["arrays"], body)
        layout = source.layout(content["groups"], path)
        contributions = [source.contribution(each, layout) for each in content["contributions"]]
        for each in contributions:
            check_contribution(layout, each)
        order = None if content["order"] is None else source.ints(content["order"], 1)
        check_order(layout, order)
        require(isinstance(content["metadata"], dict), "the metadata are no object")
        system, metadata = System.of(layout, contributions, order), content["metadata"]
        if version == 1:
            system = _with_origins(system, metadata.get(provenance.KEY))
        described = (
            dict(dict(content.get("descriptions", {})).get(k, {})) for k in Descriptions._fields
        )
        withdrawn = system.withdrawn | {*map(str, content.get("withdrawn", ()))}
        system = replace(system, descriptions=Descriptions(*described), withdrawn=withdrawn)
        return equations_of(with_edits(system, metadata), metadata)


def _version(content: Record) -> int:
    records = [content, *content["groups"], *content["contributions"]]
    records += [each["rows"] for each in content["contributions"] if each["rows"]]
    if any("correlation" in each for each in records):
        return 3
    return 2 if any(_SINCE_2 & each.keys() for each in records) else 1


def _with_origins(system: System, notes: Any) -> System:
    """Version 1 has them in its metadata, each with the name of the observations that it is in."""
    parts, withdrawn = list(system.contributions), set()
    for name, origin in provenance.from_metadata(notes) if provenance.is_ours(notes) else ():
        hosts = [k for k, each in enumerate(parts) if each.name == name and each.rows is None]
        if origin.weight > 0 and hosts:
            host = parts[k := min(hosts, key=lambda k: parts[k].constraint)]
            parts[k] = replace(
                host, facts=host.facts._replace(origins=(*host.facts.origins, origin))
            )
        elif origin.weight == 0:
            withdrawn.add(origin.key)
    return replace(system, contributions=tuple(parts), withdrawn=frozenset(withdrawn))


def _parts(data: bytes, path: PathLike) -> tuple[int, memoryview, memoryview]:
    if not MAGIC.startswith(data[: len(MAGIC)]):
        raise FormatError(f"{path}: this is no .bneq file, or its first bytes are damaged")
    if len(data) < _PREFIX.size:
        raise FormatError(f"{path}: the file is truncated: it has {len(data)} bytes")
    _, version, checksum, header, arrays = _PREFIX.unpack_from(data)
    if not 1 <= version <= VERSION:
        raise FormatError(
            f"{path}: the file is of version {version}, and this blocknorm reads 1 to {VERSION}"
        )
    rest, size = memoryview(data)[_PREFIX.size :], _PREFIX.size + header + arrays
    if len(data) != size:
        state = "truncated" if len(data) < size else "damaged"
        raise FormatError(f"{path}: the file is {state}: it has {len(data)} bytes, not {size}")
    if zlib.crc32(rest) != checksum:
        raise FormatError(f"{path}: the file is damaged: its checksum is wrong")
    return version, rest[:header], rest[header:]


def _json_value(value: Any, what: str) -> Any:
    """Refuse what JSON would silently change, such as a key that is a number."""
    if isinstance(value, np.bool_ | np.integer | np.floating):
        value = value.item()
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {key: _json_value(each, f"{what}[{key!r}]") for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_json_value(each, f"{what}[{k}]") for k, each in enumerate(value)]
    if isinstance(value, str | int | None) or (isinstance(value, float) and math.isfinite(value)):
        return value
    raise FormatError(f"{what} is no JSON value: {value!r:.60}")


class _Encoder:
    """Makes records, in which arrays stand by their number."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []

    def array(self, array: np.ndarray | None) -> int | None:
        if array is None:
            return None
        self.arrays.append(np.ascontiguousarray(array, "<f8" if array.dtype.kind == "f" else "<i8"))
        return len(self.arrays) - 1

    def group(self, group: Group) -> Record:
        if not isinstance(group, Chain):
            return to_record(group) | {"apriori": self.array(group.apriori)}
        return {
            "name": group.name,
            "kinds": group.kinds,
            "start": group.start.name,
            "inputs": group.inputs.name,
            "transition": self.array(group.transition),
            "gain": self.array(group.gain),
        }

    def contribution(self, each: Contribution) -> Record:
        record = {
            "name": each.name,
            "tiles": [self.tiles(tiles) for tiles in each.tiles],
            "index": self.array(each.index),
            "rhs": self.array(each.rhs),
            "diagonal": self.array(each.diagonal),
            "lpl": None if each.lpl is None else float(each.lpl),
            "count": None if each.count is None else int(each.count),
            "eliminated": int(each.eliminated),
            "constraint": bool(each.constraint),
            "rows": None if each.rows is None else self.rows(each.rows),
        }
        if each.estimates is not None:
            record["estimates"] = self.rows(each.estimates)
        if each.facts in (OBSERVED, CONSTRAINED):
            return record
        return record | {"facts": facts_record(each.facts, self.array)}

    def tiles(self, tiles: Tiles) -> Record:
        arrays = {name: self.array(getattr(tiles, name)) for name in ("rows", "cols", "values")}
        return {"a": int(tiles.a), "b": int(tiles.b), **arrays}

    def rows(self, rows: Rows) -> Record:
        masks = {"border": rows.border, "exact": rows.exact}
        record: Record = {
            "columns": [self.columns(each) for each in rows.columns],
            "misclosure": self.array(rows.misclosure),
            "root": self.array(rows.root),
            "shape": [int(extent) for extent in rows.shape],
            **{name: self.array(mask) for name, mask in masks.items() if mask is not None},
        }
        if rows.correlation is not None:
            record["correlation"] = self.sparse(rows.correlation.P)
        return record

    def columns(self, columns: Columns) -> Record:
        record = {"group": int(columns.group), "index": self.array(columns.index)}
        if not sp.issparse(columns.values):
            return record | {"values": self.array(columns.values), "csr": None}
        return record | self.sparse(columns.values.tocsr())

    def sparse(self, A: sp.csr_array) -> Record:
        csr = {"indptr": self.array(A.indptr), "indices": self.array(A.indices)}
        return {"values": self.array(A.data), "csr": csr | {"width": int(A.shape[1])}}


class _Decoder:
    """The reverse. It checks types; how the parts fit together is checked afterwards."""

    def __init__(self, records: list[Record], body: memoryview) -> None:
        self.arrays, offset = [], 0
        for record in records:
            require(record["type"] in ("<f8", "<i8"), "an array is neither <f8 nor <i8")
            shape = [checks.natural(extent, "an array's extent") for extent in record["shape"]]
            size = math.prod(shape)
            require(offset + 8 * size <= len(body), "an array runs past the end of the file")
            stored = np.frombuffer(body, record["type"], size, offset).reshape(shape)
            # A copy, since kernels are compiled for native, writable arrays.
            self.arrays.append(stored.astype(record["type"][1:]))
            offset += 8 * size

    def array(self, number: int, kind: str, *ranks: int) -> np.ndarray:
        array = self.arrays[checks.natural(number, "an array's number")]
        fits = array.dtype.kind == kind and array.ndim in ranks
        require(fits, f"array {number} has the wrong type or number of axes")
        return array

    def vector(self, number: int) -> np.ndarray:
        return self.arrays[checks.natural(number, "an array's number")].reshape(-1)

    def ints(self, number: int, *ranks: int) -> np.ndarray:
        return self.array(number, "i", *ranks)

    def floats(self, number: int, *ranks: int) -> np.ndarray:
        return checks.floats(self.array(number, "f", *ranks), f"array {number}", copy=False)

    def layout(self, records: list[Record], path: PathLike) -> Layout:
        check_records([each for each in records if "start" not in each], path)
        groups: dict[str, Group] = {}
        for record in records:
            require(record["name"] not in groups, f"two groups are named {record['name']!r}")
            if "start" in record:
                groups[record["name"]] = self.chain(record, groups, path)
            else:
                apriori = record["apriori"]
                apriori = None if apriori is None else self.floats(apriori, 1, 2)
                groups[record["name"]] = from_record(record, apriori)
        check_parameters(sum(each.count * each.size for each in groups.values()), path)
        return Layout(groups.values())

    def chain(self, record: Record, groups: dict[str, Group], path: PathLike) -> Chain:
        start, inputs, kinds = groups[record["start"]], groups[record["inputs"]], kinds_of(record)
        gain, transition = self.floats(record["gain"], 3), self.floats(record["transition"], 3)
        # Before the chain allocates its links by these sizes.
        m, n, p = inputs.count, start.size, inputs.size
        fits = (gain.shape, transition.shape) == ((m, n, p), (m, n, n))
        require(fits, "a chain's matrices do not fit its start and inputs")
        check_parameters(n * (n + p), f"{path}, a chain's link")
        chain = Chain(record["name"], start=start, inputs=inputs, gain=gain, transition=transition)
        vars(chain).update(kind=kinds[0], kinds=kinds)
        return chain

    def contribution(self, record: Record, layout: Layout) -> Contribution:
        name, lpl, count, rows = (record[key] for key in ("name", "lpl", "count", "rows"))
        require(isinstance(name, str | None), "a contribution's name is no string")
        require(isinstance(lpl, float | int | None), "l'Pl is no number")
        facts = CONSTRAINED if record["constraint"] else OBSERVED
        if "facts" in record:
            facts = facts_from(record["facts"], self.vector, layout.length)
        return Contribution(
            name=name,
            tiles=tuple(self.tiles(each) for each in record["tiles"]),
            index=self.ints(record["index"], 1),
            rhs=self.floats(record["rhs"], 1),
            diagonal=self.floats(record["diagonal"], 1),
            lpl=None if lpl is None else float(lpl),
            count=None if count is None else checks.natural(count, "count"),
            eliminated=checks.natural(record["eliminated"], "eliminated"),
            facts=facts,
            rows=None if rows is None else self.rows(rows),
            estimates=self.rows(record["estimates"]) if "estimates" in record else None,
        )

    def tiles(self, record: Record) -> Tiles:
        a, b = (checks.natural(record[side], "a group's number") for side in "ab")
        rows, cols = self.ints(record["rows"], 1), self.ints(record["cols"], 1)
        return Tiles(a, b, rows, cols, self.floats(record["values"], 3))

    def rows(self, record: Record) -> Rows:
        return Rows(
            columns=tuple(self.columns(each) for each in record["columns"]),
            misclosure=self.floats(record["misclosure"], 2),
            root=self.floats(record["root"], 2, 3),
            shape=tuple(checks.natural(extent, "shape") for extent in record["shape"]),
            border=self.ints(record["border"], 2) != 0 if "border" in record else None,
            exact=self.ints(record["exact"], 2) != 0 if "exact" in record else None,
            correlation=self.correlation(record["correlation"])
            if "correlation" in record
            else None,
        )

    def correlation(self, record: Record) -> Correlation | None:
        P = self.sparse(record, "a weight matrix")
        require(P.shape[0] == P.shape[1], "a weight matrix is not square")
        require(not np.any(abs(P - P.T).data > 1e-12), "a weight matrix is not symmetric")
        return Correlation.of(P)

    def columns(self, record: Record) -> Columns:
        g, csr = checks.natural(record["group"], "a group's number"), record["csr"]
        if record["index"] is not None:
            return Columns(g, self.ints(record["index"], 1), self.floats(record["values"], 3))
        if csr is None:
            return Columns(g, None, self.floats(record["values"], 2))
        return Columns(g, None, self.sparse(record, "a sparse design matrix"))

    def sparse(self, record: Record, what: str) -> sp.csr_array:
        csr = record["csr"]
        data, width = self.floats(record["values"], 1), checks.natural(csr["width"], "width")
        indptr, indices = self.ints(csr["indptr"], 1), self.ints(csr["indices"], 1)
        checks.indices(indices, width, f"a column of {what}")
        rising = indptr[0] == 0 and indptr[-1] == len(data) and (indptr[1:] >= indptr[:-1]).all()
        require(rising, f"the rows of {what} are out of order")
        return sp.csr_array((data, indices, indptr), (len(indptr) - 1, width))
