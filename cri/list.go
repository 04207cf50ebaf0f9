package cri

import (
	"strings"

	"google.golang.org/protobuf/proto"
)

// batchSize bounds the replies of a streamed list, far below what a kubelet accepts.
const batchSize = 1 << 20

// sendInBatches sends each item once, and never an empty batch.
func sendInBatches[T proto.Message](items []T, send func([]T) error) error {
	for len(items) > 0 {
		count, size := 1, proto.Size(items[0])
		for ; count < len(items); count++ {
			if size += proto.Size(items[count]); size > batchSize {
				break
			}
		}
		if err := send(items[:count]); err != nil {
			return err
		}
		items = items[count:]
	}
	return nil
}

// selector is what the filters of all lists have in common.
type selector interface {
	GetId() string
	GetLabelSelector() map[string]string
}

// selects takes the filter's ID for a prefix, and so selects all if it is empty.
func selects(filter selector, id string, labels map[string]string) bool {
	if !strings.HasPrefix(id, filter.GetId()) {
		return false
	}
	for key, wanted := range filter.GetLabelSelector() {
		if value, ok := labels[key]; !ok || value != wanted {
			return false
		}
	}
	return true
}
