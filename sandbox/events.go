package sandbox

import (
	"context"
	"sync"
	"time"
)

// EventKind says what happened.
type EventKind int

// The kinds of event.
const (
	EventCreated EventKind = iota
	EventStarted
	EventStopped
	EventRemoved
	// EventUpdated follows a change of resources. Only [Plugins] hear of it.
	EventUpdated
)

// Event is a step in the life of a pod or container.
type Event struct {
	Kind EventKind
	At   time.Time
	// ID is the container's, or the pod's if the event is about the pod.
	ID string
	// Pod and Containers are the pod and its containers just after the event.
	Pod        *Pod
	Containers []*Container
}

// eventBacklog holds the start of a thousand pods.
const eventBacklog = 4096

// feed is the set of subscribers.
type feed struct {
	mu      sync.Mutex // guards readers, and keeps the events in one order for all
	readers map[chan Event]struct{}
}

// Subscribe returns all later events, in order. The channel is closed when ctx ends, or when
// its reader has fallen so far behind that it would miss one.
func (n *Node) Subscribe(ctx context.Context) <-chan Event {
	f, events := &n.feed, make(chan Event, eventBacklog)
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.readers == nil {
		f.readers = map[chan Event]struct{}{}
	}
	f.readers[events] = struct{}{}
	context.AfterFunc(ctx, func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.drop(events)
	})
	return events
}

func (f *feed) drop(events chan Event) {
	if _, open := f.readers[events]; open {
		delete(f.readers, events)
		close(events)
	}
}

// publish looks at the pod under the feed's lock, so that no event shows an older state than the one before.
func (n *Node) publish(kind EventKind, id string, p *pod) {
	f := &n.feed
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.readers) == 0 || !p.listed.Load() {
		return
	}
	event := Event{Kind: kind, At: time.Now(), ID: id, Pod: p.view(), Containers: n.ContainersOf(p.id)}
	for events := range f.readers {
		select {
		case events <- event:
		default:
			f.drop(events)
		}
	}
}

// announce tells subscribers and plugins what has happened to a container.
func (n *Node) announce(ctx context.Context, kind EventKind, c *container) {
	n.publish(kind, c.id, c.pod)
	n.plugins.Notify(context.WithoutCancel(ctx), kind, c.pod.view(), c.view())
}
