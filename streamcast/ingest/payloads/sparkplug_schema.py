"""The part of Sparkplug B's protobuf schema that is read here, built without generated code."""

from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

# Each field's number, name and type, with [] for a repeated one. Strings are declared as bytes,
# which is the same on the wire, so that bad UTF-8 in one name does not spoil a whole birth.
_MESSAGES = {
    "Payload": "1 timestamp uint64, 2 metrics Metric[], 3 seq uint64, 4 uuid bytes, 5 body bytes",
    "Metric": (
        "1 name bytes, 2 alias uint64, 3 timestamp uint64, 4 datatype uint32, "
        "5 is_historical bool, 7 is_null bool, "
        "9 properties PropertySet, 10 int_value uint32, 11 long_value uint64, "
        "12 float_value float, 13 double_value double, 14 boolean_value bool, "
        "15 string_value bytes, 18 template_value Template"
    ),
    "Template": "2 metrics Metric[], 5 is_definition bool",
    "PropertySet": "1 keys bytes[], 2 values PropertyValue[]",
    "PropertyValue": "3 int_value uint32, 4 long_value uint64",
}

BOOLEAN = 11
SIGNED_BITS = {1: 8, 2: 16, 3: 32, 4: 64}
"""The width of each signed datatype. All of them travel as unsigned integers."""


def _payload_class() -> Any:
    kinds = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="sparkplug.proto", package="sparkplug")
    for message_name, fields in _MESSAGES.items():
        message = file.message_type.add(name=message_name)
        for number, name, declared in map(str.split, fields.split(", ")):
            kind = declared.removesuffix("[]")
            label = kinds.LABEL_OPTIONAL if kind == declared else kinds.LABEL_REPEATED
            field = message.field.add(name=name, number=int(number), label=label)
            if kind in _MESSAGES:
                field.type, field.type_name = kinds.TYPE_MESSAGE, f".sparkplug.{kind}"
            else:
                field.type = kinds.Type.Value(f"TYPE_{kind.upper()}")
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("sparkplug.Payload"))


Payload = _payload_class()
