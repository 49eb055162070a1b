from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Part(_message.Message):
    __slots__ = ("version", "settings", "labels", "label_lengths", "windows", "window_codes", "sizes", "rows", "sketches", "sketch_groups", "inputs")
    VERSION_FIELD_NUMBER: _ClassVar[int]
    SETTINGS_FIELD_NUMBER: _ClassVar[int]
    LABELS_FIELD_NUMBER: _ClassVar[int]
    LABEL_LENGTHS_FIELD_NUMBER: _ClassVar[int]
    WINDOWS_FIELD_NUMBER: _ClassVar[int]
    WINDOW_CODES_FIELD_NUMBER: _ClassVar[int]
    SIZES_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    SKETCHES_FIELD_NUMBER: _ClassVar[int]
    SKETCH_GROUPS_FIELD_NUMBER: _ClassVar[int]
    INPUTS_FIELD_NUMBER: _ClassVar[int]
    version: int
    settings: bytes
    labels: bytes
    label_lengths: bytes
    windows: bytes
    window_codes: bytes
    sizes: bytes
    rows: bytes
    sketches: _containers.RepeatedScalarFieldContainer[bytes]
    sketch_groups: _containers.RepeatedScalarFieldContainer[int]
    inputs: int
    def __init__(self, version: _Optional[int] = ..., settings: _Optional[bytes] = ..., labels: _Optional[bytes] = ..., label_lengths: _Optional[bytes] = ..., windows: _Optional[bytes] = ..., window_codes: _Optional[bytes] = ..., sizes: _Optional[bytes] = ..., rows: _Optional[bytes] = ..., sketches: _Optional[_Iterable[bytes]] = ..., sketch_groups: _Optional[_Iterable[int]] = ..., inputs: _Optional[int] = ...) -> None: ...

class Admitted(_message.Message):
    __slots__ = ("version", "settings", "entries")
    VERSION_FIELD_NUMBER: _ClassVar[int]
    SETTINGS_FIELD_NUMBER: _ClassVar[int]
    ENTRIES_FIELD_NUMBER: _ClassVar[int]
    version: int
    settings: bytes
    entries: bytes
    def __init__(self, version: _Optional[int] = ..., settings: _Optional[bytes] = ..., entries: _Optional[bytes] = ...) -> None: ...

class Watch(_message.Message):
    __slots__ = ("version", "settings")
    VERSION_FIELD_NUMBER: _ClassVar[int]
    SETTINGS_FIELD_NUMBER: _ClassVar[int]
    version: int
    settings: bytes
    def __init__(self, version: _Optional[int] = ..., settings: _Optional[bytes] = ...) -> None: ...

class TreeNoise(_message.Message):
    __slots__ = ("given", "level_sums", "ahead")
    GIVEN_FIELD_NUMBER: _ClassVar[int]
    LEVEL_SUMS_FIELD_NUMBER: _ClassVar[int]
    AHEAD_FIELD_NUMBER: _ClassVar[int]
    given: int
    level_sums: _containers.RepeatedScalarFieldContainer[int]
    ahead: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, given: _Optional[int] = ..., level_sums: _Optional[_Iterable[int]] = ..., ahead: _Optional[_Iterable[int]] = ...) -> None: ...

class RunningTotal(_message.Message):
    __slots__ = ("version", "settings", "so_far", "noise")
    VERSION_FIELD_NUMBER: _ClassVar[int]
    SETTINGS_FIELD_NUMBER: _ClassVar[int]
    SO_FAR_FIELD_NUMBER: _ClassVar[int]
    NOISE_FIELD_NUMBER: _ClassVar[int]
    version: int
    settings: bytes
    so_far: bytes
    noise: TreeNoise
    def __init__(self, version: _Optional[int] = ..., settings: _Optional[bytes] = ..., so_far: _Optional[bytes] = ..., noise: _Optional[_Union[TreeNoise, _Mapping]] = ...) -> None: ...

class Release(_message.Message):
    __slots__ = ("version", "labels", "edges", "until", "value_codes", "figures", "guarantees", "guarantee_codes", "sketches", "recorded_at", "unclamped")
    class UnclampedEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: int
        value: float
        def __init__(self, key: _Optional[int] = ..., value: _Optional[float] = ...) -> None: ...
    VERSION_FIELD_NUMBER: _ClassVar[int]
    LABELS_FIELD_NUMBER: _ClassVar[int]
    EDGES_FIELD_NUMBER: _ClassVar[int]
    UNTIL_FIELD_NUMBER: _ClassVar[int]
    VALUE_CODES_FIELD_NUMBER: _ClassVar[int]
    FIGURES_FIELD_NUMBER: _ClassVar[int]
    GUARANTEES_FIELD_NUMBER: _ClassVar[int]
    GUARANTEE_CODES_FIELD_NUMBER: _ClassVar[int]
    SKETCHES_FIELD_NUMBER: _ClassVar[int]
    RECORDED_AT_FIELD_NUMBER: _ClassVar[int]
    UNCLAMPED_FIELD_NUMBER: _ClassVar[int]
    version: int
    labels: _containers.RepeatedScalarFieldContainer[bytes]
    edges: _containers.RepeatedScalarFieldContainer[int]
    until: int
    value_codes: _containers.RepeatedScalarFieldContainer[int]
    figures: _containers.RepeatedScalarFieldContainer[float]
    guarantees: _containers.RepeatedScalarFieldContainer[bytes]
    guarantee_codes: _containers.RepeatedScalarFieldContainer[int]
    sketches: _containers.RepeatedScalarFieldContainer[bytes]
    recorded_at: str
    unclamped: _containers.ScalarMap[int, float]
    def __init__(self, version: _Optional[int] = ..., labels: _Optional[_Iterable[bytes]] = ..., edges: _Optional[_Iterable[int]] = ..., until: _Optional[int] = ..., value_codes: _Optional[_Iterable[int]] = ..., figures: _Optional[_Iterable[float]] = ..., guarantees: _Optional[_Iterable[bytes]] = ..., guarantee_codes: _Optional[_Iterable[int]] = ..., sketches: _Optional[_Iterable[bytes]] = ..., recorded_at: _Optional[str] = ..., unclamped: _Optional[_Mapping[int, float]] = ...) -> None: ...

class Proposal(_message.Message):
    __slots__ = ("version", "closes", "name", "blocks")
    VERSION_FIELD_NUMBER: _ClassVar[int]
    CLOSES_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    BLOCKS_FIELD_NUMBER: _ClassVar[int]
    version: int
    closes: int
    name: bytes
    blocks: _containers.RepeatedScalarFieldContainer[bytes]
    def __init__(self, version: _Optional[int] = ..., closes: _Optional[int] = ..., name: _Optional[bytes] = ..., blocks: _Optional[_Iterable[bytes]] = ...) -> None: ...

class RecordWriter(_message.Message):
    __slots__ = ("version", "grant", "run")
    VERSION_FIELD_NUMBER: _ClassVar[int]
    GRANT_FIELD_NUMBER: _ClassVar[int]
    RUN_FIELD_NUMBER: _ClassVar[int]
    version: int
    grant: str
    run: str
    def __init__(self, version: _Optional[int] = ..., grant: _Optional[str] = ..., run: _Optional[str] = ...) -> None: ...
