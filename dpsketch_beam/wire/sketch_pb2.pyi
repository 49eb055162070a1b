from dpsketch_beam.wire import projection_pb2 as _projection_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Sketch(_message.Message):
    __slots__ = ("format_version", "raw", "published", "checksum")
    FORMAT_VERSION_FIELD_NUMBER: _ClassVar[int]
    RAW_FIELD_NUMBER: _ClassVar[int]
    PUBLISHED_FIELD_NUMBER: _ClassVar[int]
    CHECKSUM_FIELD_NUMBER: _ClassVar[int]
    format_version: int
    raw: RawSketch
    published: PublishedSketch
    checksum: int
    def __init__(self, format_version: _Optional[int] = ..., raw: _Optional[_Union[RawSketch, _Mapping]] = ..., published: _Optional[_Union[PublishedSketch, _Mapping]] = ..., checksum: _Optional[int] = ...) -> None: ...

class RawSketch(_message.Message):
    __slots__ = ("kor", "linear_kor", "secret_hash", "projection", "origins")
    KOR_FIELD_NUMBER: _ClassVar[int]
    LINEAR_KOR_FIELD_NUMBER: _ClassVar[int]
    SECRET_HASH_FIELD_NUMBER: _ClassVar[int]
    PROJECTION_FIELD_NUMBER: _ClassVar[int]
    ORIGINS_FIELD_NUMBER: _ClassVar[int]
    kor: RawKor
    linear_kor: RawLinearKor
    secret_hash: RawSecretHash
    projection: _projection_pb2.RawProjection
    origins: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, kor: _Optional[_Union[RawKor, _Mapping]] = ..., linear_kor: _Optional[_Union[RawLinearKor, _Mapping]] = ..., secret_hash: _Optional[_Union[RawSecretHash, _Mapping]] = ..., projection: _Optional[_Union[_projection_pb2.RawProjection, _Mapping]] = ..., origins: _Optional[_Iterable[int]] = ...) -> None: ...

class PublishedSketch(_message.Message):
    __slots__ = ("kor", "linear_kor", "secret_hash", "projection", "guarantee", "origins")
    KOR_FIELD_NUMBER: _ClassVar[int]
    LINEAR_KOR_FIELD_NUMBER: _ClassVar[int]
    SECRET_HASH_FIELD_NUMBER: _ClassVar[int]
    PROJECTION_FIELD_NUMBER: _ClassVar[int]
    GUARANTEE_FIELD_NUMBER: _ClassVar[int]
    ORIGINS_FIELD_NUMBER: _ClassVar[int]
    kor: PublishedKor
    linear_kor: PublishedLinearKor
    secret_hash: PublishedSecretHash
    projection: _projection_pb2.PublishedProjection
    guarantee: Guarantee
    origins: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, kor: _Optional[_Union[PublishedKor, _Mapping]] = ..., linear_kor: _Optional[_Union[PublishedLinearKor, _Mapping]] = ..., secret_hash: _Optional[_Union[PublishedSecretHash, _Mapping]] = ..., projection: _Optional[_Union[_projection_pb2.PublishedProjection, _Mapping]] = ..., guarantee: _Optional[_Union[Guarantee, _Mapping]] = ..., origins: _Optional[_Iterable[int]] = ...) -> None: ...

class Guarantee(_message.Message):
    __slots__ = ("epsilon", "delta", "unit", "statement", "assumptions")
    EPSILON_FIELD_NUMBER: _ClassVar[int]
    DELTA_FIELD_NUMBER: _ClassVar[int]
    UNIT_FIELD_NUMBER: _ClassVar[int]
    STATEMENT_FIELD_NUMBER: _ClassVar[int]
    ASSUMPTIONS_FIELD_NUMBER: _ClassVar[int]
    epsilon: float
    delta: float
    unit: str
    statement: str
    assumptions: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, epsilon: _Optional[float] = ..., delta: _Optional[float] = ..., unit: _Optional[str] = ..., statement: _Optional[str] = ..., assumptions: _Optional[_Iterable[str]] = ...) -> None: ...

class BitSet(_message.Message):
    __slots__ = ("gaps", "zlib_bitmap", "level_counts", "coded_levels")
    GAPS_FIELD_NUMBER: _ClassVar[int]
    ZLIB_BITMAP_FIELD_NUMBER: _ClassVar[int]
    LEVEL_COUNTS_FIELD_NUMBER: _ClassVar[int]
    CODED_LEVELS_FIELD_NUMBER: _ClassVar[int]
    gaps: _containers.RepeatedScalarFieldContainer[int]
    zlib_bitmap: bytes
    level_counts: _containers.RepeatedScalarFieldContainer[int]
    coded_levels: bytes
    def __init__(self, gaps: _Optional[_Iterable[int]] = ..., zlib_bitmap: _Optional[bytes] = ..., level_counts: _Optional[_Iterable[int]] = ..., coded_levels: _Optional[bytes] = ...) -> None: ...

class KorGrid(_message.Message):
    __slots__ = ("buckets", "levels", "seed", "weighted")
    BUCKETS_FIELD_NUMBER: _ClassVar[int]
    LEVELS_FIELD_NUMBER: _ClassVar[int]
    SEED_FIELD_NUMBER: _ClassVar[int]
    WEIGHTED_FIELD_NUMBER: _ClassVar[int]
    buckets: int
    levels: int
    seed: int
    weighted: bool
    def __init__(self, buckets: _Optional[int] = ..., levels: _Optional[int] = ..., seed: _Optional[int] = ..., weighted: bool = ...) -> None: ...

class RawKor(_message.Message):
    __slots__ = ("grid", "touched")
    GRID_FIELD_NUMBER: _ClassVar[int]
    TOUCHED_FIELD_NUMBER: _ClassVar[int]
    grid: KorGrid
    touched: BitSet
    def __init__(self, grid: _Optional[_Union[KorGrid, _Mapping]] = ..., touched: _Optional[_Union[BitSet, _Mapping]] = ...) -> None: ...

class PublishedKor(_message.Message):
    __slots__ = ("grid", "scheme", "flip_probability", "bits")
    class Scheme(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        SCHEME_UNSPECIFIED: _ClassVar[PublishedKor.Scheme]
        PRESAMPLED: _ClassVar[PublishedKor.Scheme]
        SYMMETRIC: _ClassVar[PublishedKor.Scheme]
    SCHEME_UNSPECIFIED: PublishedKor.Scheme
    PRESAMPLED: PublishedKor.Scheme
    SYMMETRIC: PublishedKor.Scheme
    GRID_FIELD_NUMBER: _ClassVar[int]
    SCHEME_FIELD_NUMBER: _ClassVar[int]
    FLIP_PROBABILITY_FIELD_NUMBER: _ClassVar[int]
    BITS_FIELD_NUMBER: _ClassVar[int]
    grid: KorGrid
    scheme: PublishedKor.Scheme
    flip_probability: float
    bits: bytes
    def __init__(self, grid: _Optional[_Union[KorGrid, _Mapping]] = ..., scheme: _Optional[_Union[PublishedKor.Scheme, str]] = ..., flip_probability: _Optional[float] = ..., bits: _Optional[bytes] = ...) -> None: ...

class RawLinearKor(_message.Message):
    __slots__ = ("grid", "parity", "size", "size_fraction")
    GRID_FIELD_NUMBER: _ClassVar[int]
    PARITY_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    SIZE_FRACTION_FIELD_NUMBER: _ClassVar[int]
    grid: KorGrid
    parity: BitSet
    size: int
    size_fraction: int
    def __init__(self, grid: _Optional[_Union[KorGrid, _Mapping]] = ..., parity: _Optional[_Union[BitSet, _Mapping]] = ..., size: _Optional[int] = ..., size_fraction: _Optional[int] = ...) -> None: ...

class PublishedLinearKor(_message.Message):
    __slots__ = ("grid", "flip_probability", "bits", "noisy_size", "size_variance", "size_reach")
    GRID_FIELD_NUMBER: _ClassVar[int]
    FLIP_PROBABILITY_FIELD_NUMBER: _ClassVar[int]
    BITS_FIELD_NUMBER: _ClassVar[int]
    NOISY_SIZE_FIELD_NUMBER: _ClassVar[int]
    SIZE_VARIANCE_FIELD_NUMBER: _ClassVar[int]
    SIZE_REACH_FIELD_NUMBER: _ClassVar[int]
    grid: KorGrid
    flip_probability: float
    bits: bytes
    noisy_size: float
    size_variance: float
    size_reach: float
    def __init__(self, grid: _Optional[_Union[KorGrid, _Mapping]] = ..., flip_probability: _Optional[float] = ..., bits: _Optional[bytes] = ..., noisy_size: _Optional[float] = ..., size_variance: _Optional[float] = ..., size_reach: _Optional[float] = ...) -> None: ...

class SecretHashState(_message.Message):
    __slots__ = ("algorithm", "size", "zlib_registers", "touched", "words", "depth")
    class Algorithm(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        ALGORITHM_UNSPECIFIED: _ClassVar[SecretHashState.Algorithm]
        HLL: _ClassVar[SecretHashState.Algorithm]
        KMV: _ClassVar[SecretHashState.Algorithm]
        FM85: _ClassVar[SecretHashState.Algorithm]
        LPCA: _ClassVar[SecretHashState.Algorithm]
        ADAPTIVE_SAMPLING: _ClassVar[SecretHashState.Algorithm]
    ALGORITHM_UNSPECIFIED: SecretHashState.Algorithm
    HLL: SecretHashState.Algorithm
    KMV: SecretHashState.Algorithm
    FM85: SecretHashState.Algorithm
    LPCA: SecretHashState.Algorithm
    ADAPTIVE_SAMPLING: SecretHashState.Algorithm
    ALGORITHM_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    ZLIB_REGISTERS_FIELD_NUMBER: _ClassVar[int]
    TOUCHED_FIELD_NUMBER: _ClassVar[int]
    WORDS_FIELD_NUMBER: _ClassVar[int]
    DEPTH_FIELD_NUMBER: _ClassVar[int]
    algorithm: SecretHashState.Algorithm
    size: int
    zlib_registers: bytes
    touched: BitSet
    words: bytes
    depth: int
    def __init__(self, algorithm: _Optional[_Union[SecretHashState.Algorithm, str]] = ..., size: _Optional[int] = ..., zlib_registers: _Optional[bytes] = ..., touched: _Optional[_Union[BitSet, _Mapping]] = ..., words: _Optional[bytes] = ..., depth: _Optional[int] = ...) -> None: ...

class RawSecretHash(_message.Message):
    __slots__ = ("state", "key_fingerprint", "epsilon", "downsampled", "min_cardinality", "key_folders")
    STATE_FIELD_NUMBER: _ClassVar[int]
    KEY_FINGERPRINT_FIELD_NUMBER: _ClassVar[int]
    EPSILON_FIELD_NUMBER: _ClassVar[int]
    DOWNSAMPLED_FIELD_NUMBER: _ClassVar[int]
    MIN_CARDINALITY_FIELD_NUMBER: _ClassVar[int]
    KEY_FOLDERS_FIELD_NUMBER: _ClassVar[int]
    state: SecretHashState
    key_fingerprint: bytes
    epsilon: float
    downsampled: bool
    min_cardinality: int
    key_folders: _containers.RepeatedScalarFieldContainer[bytes]
    def __init__(self, state: _Optional[_Union[SecretHashState, _Mapping]] = ..., key_fingerprint: _Optional[bytes] = ..., epsilon: _Optional[float] = ..., downsampled: bool = ..., min_cardinality: _Optional[int] = ..., key_folders: _Optional[_Iterable[bytes]] = ...) -> None: ...

class PublishedSecretHash(_message.Message):
    __slots__ = ("state", "sampling_rate", "phantoms")
    STATE_FIELD_NUMBER: _ClassVar[int]
    SAMPLING_RATE_FIELD_NUMBER: _ClassVar[int]
    PHANTOMS_FIELD_NUMBER: _ClassVar[int]
    state: SecretHashState
    sampling_rate: float
    phantoms: int
    def __init__(self, state: _Optional[_Union[SecretHashState, _Mapping]] = ..., sampling_rate: _Optional[float] = ..., phantoms: _Optional[int] = ...) -> None: ...

class FileHeader(_message.Message):
    __slots__ = ("format_version", "published", "keyed", "windowed", "period", "timezone", "template", "key_columns", "spans", "max_keys_per_id", "sampled", "clocks", "id_forms", "listed_keys", "where", "window")
    class IdForm(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        ID_FORM_UNSPECIFIED: _ClassVar[FileHeader.IdForm]
        TEXT: _ClassVar[FileHeader.IdForm]
        UUID_AS_TEXT: _ClassVar[FileHeader.IdForm]
        SIXTEEN_BYTES: _ClassVar[FileHeader.IdForm]
        VERSION_1: _ClassVar[FileHeader.IdForm]
    ID_FORM_UNSPECIFIED: FileHeader.IdForm
    TEXT: FileHeader.IdForm
    UUID_AS_TEXT: FileHeader.IdForm
    SIXTEEN_BYTES: FileHeader.IdForm
    VERSION_1: FileHeader.IdForm
    class ListedValues(_message.Message):
        __slots__ = ("column", "values")
        COLUMN_FIELD_NUMBER: _ClassVar[int]
        VALUES_FIELD_NUMBER: _ClassVar[int]
        column: str
        values: _containers.RepeatedScalarFieldContainer[str]
        def __init__(self, column: _Optional[str] = ..., values: _Optional[_Iterable[str]] = ...) -> None: ...
    FORMAT_VERSION_FIELD_NUMBER: _ClassVar[int]
    PUBLISHED_FIELD_NUMBER: _ClassVar[int]
    KEYED_FIELD_NUMBER: _ClassVar[int]
    WINDOWED_FIELD_NUMBER: _ClassVar[int]
    PERIOD_FIELD_NUMBER: _ClassVar[int]
    TIMEZONE_FIELD_NUMBER: _ClassVar[int]
    TEMPLATE_FIELD_NUMBER: _ClassVar[int]
    KEY_COLUMNS_FIELD_NUMBER: _ClassVar[int]
    SPANS_FIELD_NUMBER: _ClassVar[int]
    MAX_KEYS_PER_ID_FIELD_NUMBER: _ClassVar[int]
    SAMPLED_FIELD_NUMBER: _ClassVar[int]
    CLOCKS_FIELD_NUMBER: _ClassVar[int]
    ID_FORMS_FIELD_NUMBER: _ClassVar[int]
    LISTED_KEYS_FIELD_NUMBER: _ClassVar[int]
    WHERE_FIELD_NUMBER: _ClassVar[int]
    WINDOW_FIELD_NUMBER: _ClassVar[int]
    format_version: int
    published: bool
    keyed: bool
    windowed: bool
    period: str
    timezone: str
    template: bytes
    key_columns: _containers.RepeatedScalarFieldContainer[str]
    spans: _containers.RepeatedCompositeFieldContainer[Window]
    max_keys_per_id: int
    sampled: bool
    clocks: _containers.RepeatedScalarFieldContainer[str]
    id_forms: _containers.RepeatedScalarFieldContainer[FileHeader.IdForm]
    listed_keys: _containers.RepeatedCompositeFieldContainer[FileHeader.ListedValues]
    where: _containers.RepeatedScalarFieldContainer[str]
    window: Window
    def __init__(self, format_version: _Optional[int] = ..., published: bool = ..., keyed: bool = ..., windowed: bool = ..., period: _Optional[str] = ..., timezone: _Optional[str] = ..., template: _Optional[bytes] = ..., key_columns: _Optional[_Iterable[str]] = ..., spans: _Optional[_Iterable[_Union[Window, _Mapping]]] = ..., max_keys_per_id: _Optional[int] = ..., sampled: bool = ..., clocks: _Optional[_Iterable[str]] = ..., id_forms: _Optional[_Iterable[_Union[FileHeader.IdForm, str]]] = ..., listed_keys: _Optional[_Iterable[_Union[FileHeader.ListedValues, _Mapping]]] = ..., where: _Optional[_Iterable[str]] = ..., window: _Optional[_Union[Window, _Mapping]] = ...) -> None: ...

class CellBlock(_message.Message):
    __slots__ = ("keys", "texts", "texts_per_key", "counts", "gaps", "gap_bytes", "long_gaps")
    KEYS_FIELD_NUMBER: _ClassVar[int]
    TEXTS_FIELD_NUMBER: _ClassVar[int]
    TEXTS_PER_KEY_FIELD_NUMBER: _ClassVar[int]
    COUNTS_FIELD_NUMBER: _ClassVar[int]
    GAPS_FIELD_NUMBER: _ClassVar[int]
    GAP_BYTES_FIELD_NUMBER: _ClassVar[int]
    LONG_GAPS_FIELD_NUMBER: _ClassVar[int]
    keys: _containers.RepeatedCompositeFieldContainer[GroupKey]
    texts: _containers.RepeatedScalarFieldContainer[str]
    texts_per_key: int
    counts: bytes
    gaps: bytes
    gap_bytes: int
    long_gaps: bytes
    def __init__(self, keys: _Optional[_Iterable[_Union[GroupKey, _Mapping]]] = ..., texts: _Optional[_Iterable[str]] = ..., texts_per_key: _Optional[int] = ..., counts: _Optional[bytes] = ..., gaps: _Optional[bytes] = ..., gap_bytes: _Optional[int] = ..., long_gaps: _Optional[bytes] = ...) -> None: ...

class Record(_message.Message):
    __slots__ = ("key", "window", "sketch")
    KEY_FIELD_NUMBER: _ClassVar[int]
    WINDOW_FIELD_NUMBER: _ClassVar[int]
    SKETCH_FIELD_NUMBER: _ClassVar[int]
    key: GroupKey
    window: Window
    sketch: bytes
    def __init__(self, key: _Optional[_Union[GroupKey, _Mapping]] = ..., window: _Optional[_Union[Window, _Mapping]] = ..., sketch: _Optional[bytes] = ...) -> None: ...

class GroupKey(_message.Message):
    __slots__ = ("text", "integer", "binary", "flag", "real", "parts")
    class Parts(_message.Message):
        __slots__ = ("keys",)
        KEYS_FIELD_NUMBER: _ClassVar[int]
        keys: _containers.RepeatedCompositeFieldContainer[GroupKey]
        def __init__(self, keys: _Optional[_Iterable[_Union[GroupKey, _Mapping]]] = ...) -> None: ...
    TEXT_FIELD_NUMBER: _ClassVar[int]
    INTEGER_FIELD_NUMBER: _ClassVar[int]
    BINARY_FIELD_NUMBER: _ClassVar[int]
    FLAG_FIELD_NUMBER: _ClassVar[int]
    REAL_FIELD_NUMBER: _ClassVar[int]
    PARTS_FIELD_NUMBER: _ClassVar[int]
    text: str
    integer: int
    binary: bytes
    flag: bool
    real: float
    parts: GroupKey.Parts
    def __init__(self, text: _Optional[str] = ..., integer: _Optional[int] = ..., binary: _Optional[bytes] = ..., flag: bool = ..., real: _Optional[float] = ..., parts: _Optional[_Union[GroupKey.Parts, _Mapping]] = ...) -> None: ...

class Window(_message.Message):
    __slots__ = ("start", "end")
    START_FIELD_NUMBER: _ClassVar[int]
    END_FIELD_NUMBER: _ClassVar[int]
    start: int
    end: int
    def __init__(self, start: _Optional[int] = ..., end: _Optional[int] = ...) -> None: ...
