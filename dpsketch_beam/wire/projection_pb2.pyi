from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class ProjectionShape(_message.Message):
    __slots__ = ("kind", "dimension", "sparsity", "input_dimension", "seed")
    class Kind(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        KIND_UNSPECIFIED: _ClassVar[ProjectionShape.Kind]
        SJLT: _ClassVar[ProjectionShape.Kind]
        GAUSSIAN: _ClassVar[ProjectionShape.Kind]
        FJLT: _ClassVar[ProjectionShape.Kind]
        FJLT_INPUT_NOISE: _ClassVar[ProjectionShape.Kind]
    KIND_UNSPECIFIED: ProjectionShape.Kind
    SJLT: ProjectionShape.Kind
    GAUSSIAN: ProjectionShape.Kind
    FJLT: ProjectionShape.Kind
    FJLT_INPUT_NOISE: ProjectionShape.Kind
    KIND_FIELD_NUMBER: _ClassVar[int]
    DIMENSION_FIELD_NUMBER: _ClassVar[int]
    SPARSITY_FIELD_NUMBER: _ClassVar[int]
    INPUT_DIMENSION_FIELD_NUMBER: _ClassVar[int]
    SEED_FIELD_NUMBER: _ClassVar[int]
    kind: ProjectionShape.Kind
    dimension: int
    sparsity: int
    input_dimension: int
    seed: int
    def __init__(self, kind: _Optional[_Union[ProjectionShape.Kind, str]] = ..., dimension: _Optional[int] = ..., sparsity: _Optional[int] = ..., input_dimension: _Optional[int] = ..., seed: _Optional[int] = ...) -> None: ...

class RawProjection(_message.Message):
    __slots__ = ("shape", "l1_bound", "zlib_cells", "clipping")
    class Clipping(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        PROMISED: _ClassVar[RawProjection.Clipping]
        CLIPPED_IN_PARTS: _ClassVar[RawProjection.Clipping]
        CLIPPED: _ClassVar[RawProjection.Clipping]
    PROMISED: RawProjection.Clipping
    CLIPPED_IN_PARTS: RawProjection.Clipping
    CLIPPED: RawProjection.Clipping
    SHAPE_FIELD_NUMBER: _ClassVar[int]
    L1_BOUND_FIELD_NUMBER: _ClassVar[int]
    ZLIB_CELLS_FIELD_NUMBER: _ClassVar[int]
    CLIPPING_FIELD_NUMBER: _ClassVar[int]
    shape: ProjectionShape
    l1_bound: float
    zlib_cells: bytes
    clipping: RawProjection.Clipping
    def __init__(self, shape: _Optional[_Union[ProjectionShape, _Mapping]] = ..., l1_bound: _Optional[float] = ..., zlib_cells: _Optional[bytes] = ..., clipping: _Optional[_Union[RawProjection.Clipping, str]] = ...) -> None: ...

class PublishedProjection(_message.Message):
    __slots__ = ("shape", "coordinates", "noise_variance", "noise_cumulant")
    SHAPE_FIELD_NUMBER: _ClassVar[int]
    COORDINATES_FIELD_NUMBER: _ClassVar[int]
    NOISE_VARIANCE_FIELD_NUMBER: _ClassVar[int]
    NOISE_CUMULANT_FIELD_NUMBER: _ClassVar[int]
    shape: ProjectionShape
    coordinates: _containers.RepeatedScalarFieldContainer[float]
    noise_variance: float
    noise_cumulant: float
    def __init__(self, shape: _Optional[_Union[ProjectionShape, _Mapping]] = ..., coordinates: _Optional[_Iterable[float]] = ..., noise_variance: _Optional[float] = ..., noise_cumulant: _Optional[float] = ...) -> None: ...
