package cri

import (
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
)

// labelled gives a message its labels and annotations, already encoded, so that only the receiver
// finds them in their fields. The protobuf library walks a map twice by reflection, which would be
// most of the cost of the lists that a kubelet asks for each second.
func labelled[Message proto.Message](message Message, labels, annotations map[string]string) Message {
	reflected := message.ProtoReflect()
	fields := reflected.Descriptor().Fields()
	wire := make([]byte, 0, mapSize(labels)+mapSize(annotations))
	wire = appendMap(wire, fields.ByName("labels").Number(), labels)
	reflected.SetUnknown(appendMap(wire, fields.ByName("annotations").Number(), annotations))
	return message
}

// A map is a repeated message with these two fields.
const keyField, valueField protowire.Number = 1, 2

func appendMap(wire []byte, field protowire.Number, entries map[string]string) []byte {
	for key, value := range entries {
		wire = protowire.AppendVarint(protowire.AppendTag(wire, field, protowire.BytesType), uint64(entrySize(key, value)))
		wire = protowire.AppendString(protowire.AppendTag(wire, keyField, protowire.BytesType), key)
		wire = protowire.AppendString(protowire.AppendTag(wire, valueField, protowire.BytesType), value)
	}
	return wire
}

// mapSize is exact for a field whose tag takes one byte.
func mapSize(entries map[string]string) (size int) {
	for key, value := range entries {
		size += 1 + protowire.SizeBytes(entrySize(key, value))
	}
	return size
}

func entrySize(key, value string) int {
	return protowire.SizeTag(keyField) + protowire.SizeBytes(len(key)) + protowire.SizeTag(valueField) + protowire.SizeBytes(len(value))
}
