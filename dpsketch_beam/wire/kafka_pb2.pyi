from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Mapping as _Mapping, Optional as _Optional

DESCRIPTOR: _descriptor.FileDescriptor

class KafkaPosition(_message.Message):
    __slots__ = ("version", "topic", "next_offsets", "goal_offsets", "goal_micros", "watermark_micros", "topic_id", "settled_micros", "held_offsets", "held_micros")
    class NextOffsetsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: int
        value: int
        def __init__(self, key: _Optional[int] = ..., value: _Optional[int] = ...) -> None: ...
    class GoalOffsetsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: int
        value: int
        def __init__(self, key: _Optional[int] = ..., value: _Optional[int] = ...) -> None: ...
    class HeldOffsetsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: int
        value: int
        def __init__(self, key: _Optional[int] = ..., value: _Optional[int] = ...) -> None: ...
    VERSION_FIELD_NUMBER: _ClassVar[int]
    TOPIC_FIELD_NUMBER: _ClassVar[int]
    NEXT_OFFSETS_FIELD_NUMBER: _ClassVar[int]
    GOAL_OFFSETS_FIELD_NUMBER: _ClassVar[int]
    GOAL_MICROS_FIELD_NUMBER: _ClassVar[int]
    WATERMARK_MICROS_FIELD_NUMBER: _ClassVar[int]
    TOPIC_ID_FIELD_NUMBER: _ClassVar[int]
    SETTLED_MICROS_FIELD_NUMBER: _ClassVar[int]
    HELD_OFFSETS_FIELD_NUMBER: _ClassVar[int]
    HELD_MICROS_FIELD_NUMBER: _ClassVar[int]
    version: int
    topic: str
    next_offsets: _containers.ScalarMap[int, int]
    goal_offsets: _containers.ScalarMap[int, int]
    goal_micros: int
    watermark_micros: int
    topic_id: str
    settled_micros: int
    held_offsets: _containers.ScalarMap[int, int]
    held_micros: int
    def __init__(self, version: _Optional[int] = ..., topic: _Optional[str] = ..., next_offsets: _Optional[_Mapping[int, int]] = ..., goal_offsets: _Optional[_Mapping[int, int]] = ..., goal_micros: _Optional[int] = ..., watermark_micros: _Optional[int] = ..., topic_id: _Optional[str] = ..., settled_micros: _Optional[int] = ..., held_offsets: _Optional[_Mapping[int, int]] = ..., held_micros: _Optional[int] = ...) -> None: ...

class KafkaRange(_message.Message):
    __slots__ = ("partition", "start", "end", "written_by_micros", "ballast", "topic_id")
    PARTITION_FIELD_NUMBER: _ClassVar[int]
    START_FIELD_NUMBER: _ClassVar[int]
    END_FIELD_NUMBER: _ClassVar[int]
    WRITTEN_BY_MICROS_FIELD_NUMBER: _ClassVar[int]
    BALLAST_FIELD_NUMBER: _ClassVar[int]
    TOPIC_ID_FIELD_NUMBER: _ClassVar[int]
    partition: int
    start: int
    end: int
    written_by_micros: int
    ballast: bytes
    topic_id: str
    def __init__(self, partition: _Optional[int] = ..., start: _Optional[int] = ..., end: _Optional[int] = ..., written_by_micros: _Optional[int] = ..., ballast: _Optional[bytes] = ..., topic_id: _Optional[str] = ...) -> None: ...
