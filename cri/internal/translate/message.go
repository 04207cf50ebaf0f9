package translate

import (
	"strings"
	"sync"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"k8s.io/klog/v2"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// reported holds the names of the messages whose unknown fields have been logged.
var reported sync.Map

// checkMessage refuses what is wrong wherever in a request it stands: an enumeration value that
// this version does not know, and settings for Windows.
//
// A field that this version does not know is logged instead. CRI lets a newer kubelet send such
// fields, so refusing them would stop every pod on the day of its upgrade.
func checkMessage(message protoreflect.Message) (err error) {
	if len(message.GetUnknown()) > 0 {
		name := message.Descriptor().Name()
		if _, again := reported.LoadOrStore(name, true); !again {
			klog.Warningf("A client set fields of %s that are newer than this runtime, and have no effect", name)
		}
	}
	message.Range(func(field protoreflect.FieldDescriptor, value protoreflect.Value) bool {
		err = checkField(field, value)
		return err == nil
	})
	return err
}

func checkField(field protoreflect.FieldDescriptor, value protoreflect.Value) error {
	switch {
	case field.Enum() != nil:
		if field.Enum().Values().ByNumber(value.Enum()) == nil {
			return errkind.Invalid.Errorf("%s has the unknown value %d", field.Name(), value.Enum())
		}
	case field.Message() == nil, field.IsMap():
	case field.IsList():
		for i := range value.List().Len() {
			if err := checkMessage(value.List().Get(i).Message()); err != nil {
				return err
			}
		}
	case strings.HasPrefix(string(field.Message().Name()), "Windows"):
		if proto.Size(value.Message().Interface()) > 0 {
			return errkind.Invalid.Errorf("it has settings for Windows, and this is a Linux runtime")
		}
	default:
		return checkMessage(value.Message())
	}
	return nil
}
