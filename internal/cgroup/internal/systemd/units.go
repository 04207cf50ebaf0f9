package systemd

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	sd "github.com/coreos/go-systemd/v22/dbus"
	"github.com/godbus/dbus/v5"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// StartScope starts a scope in a slice around a process, and waits until the
// process is in it. The error is errkind.Exists if the name is taken.
func StartScope(ctx context.Context, scope, slice string, pid int, limits *Limits) error {
	properties := append([]sd.Property{
		sd.PropDescription("cri-oci container"),
		sd.PropSlice(slice),
		sd.PropPids(uint32(pid)),
		property("Delegate", true),
		// At shutdown the kubelet stops its pods, in its own order.
		property("DefaultDependencies", false),
		property("CollectMode", "inactive-or-failed"),
		// DefaultTasksMax is a limit that nobody asked for.
		property("TasksMax", infinity),
		property("CPUAccounting", true),
		property("IOAccounting", true),
		property("MemoryAccounting", true),
		property("TasksAccounting", true),
	}, limits.properties()...)
	err := withRecent(properties, limits.recent(true), func(properties []sd.Property) error {
		return job(ctx, func(conn *sd.Conn, done chan<- string) (int, error) {
			return conn.StartTransientUnitContext(ctx, scope, "replace", properties, done)
		})
	})
	if is(err, "org.freedesktop.systemd1.UnitExists") {
		return errkind.Exists.Errorf("systemd already has a unit %s", scope)
	}
	if err != nil {
		return fmt.Errorf("start %s: %w", scope, err)
	}
	return nil
}

// Stop stops a unit and waits for that. A unit that systemd has already
// collected is not an error.
func Stop(ctx context.Context, unit string) error {
	err := job(ctx, func(conn *sd.Conn, done chan<- string) (int, error) {
		return conn.StopUnitContext(ctx, unit, "replace", done)
	})
	if err != nil && !is(err, "org.freedesktop.systemd1.NoSuchUnit") {
		return fmt.Errorf("stop %s: %w", unit, err)
	}
	return nil
}

// SetLimits changes a unit's properties until it ends.
func SetLimits(ctx context.Context, unit string, limits *Limits) error {
	err := withRecent(limits.properties(), limits.recent(false), func(properties []sd.Property) error {
		return call(func(conn *sd.Conn) error { return conn.SetUnitPropertiesContext(ctx, unit, true, properties...) })
	})
	if err != nil {
		return fmt.Errorf("set the limits of %s: %w", unit, err)
	}
	return nil
}

// withRecent sends the recent properties too, unless systemd refuses them. Its
// version would not tell, for distributions backport them. The control files are
// written either way.
func withRecent(properties, recent []sd.Property, send func([]sd.Property) error) error {
	err := send(slices.Concat(properties, recent))
	refused := is(err, "org.freedesktop.DBus.Error.PropertyReadOnly") || is(err, "org.freedesktop.DBus.Error.InvalidArgs")
	if refused && len(recent) > 0 {
		return send(properties)
	}
	return err
}

func job(ctx context.Context, queue func(*sd.Conn, chan<- string) (int, error)) error {
	done := make(chan string, 1) // the library blocks all other jobs until it is received
	err := call(func(conn *sd.Conn) error {
		_, err := queue(conn, done)
		return err
	})
	if err != nil {
		return err
	}
	select {
	case result := <-done:
		if result != "done" {
			return fmt.Errorf("systemd's job ended as %q", result)
		}
		return nil
	case <-ctx.Done():
		return errkind.Unavailable.Errorf("systemd has not finished the job: %w", ctx.Err())
	}
}

// bus is the process's one connection, made at first use.
var bus struct {
	sync.Mutex // guards conn
	conn       *sd.Conn
}

// call runs f on the connection, and once more on a new one if the bus has been
// restarted.
func call(f func(*sd.Conn) error) error {
	conn, err := connection(nil)
	if err != nil {
		return err
	}
	if err = f(conn); err == nil || conn.Connected() {
		return err
	}
	if conn, err = connection(conn); err != nil {
		return err
	}
	return f(conn)
}

func connection(broken *sd.Conn) (*sd.Conn, error) {
	bus.Lock()
	defer bus.Unlock()
	if bus.conn != nil && bus.conn != broken {
		return bus.conn, nil
	}
	if bus.conn != nil {
		bus.conn.Close()
		bus.conn = nil
	}
	if !Running() {
		return nil, errkind.Unsupported.Errorf("the systemd cgroup driver needs systemd, which does not run on this host")
	}
	// The connection would end with its context.
	conn, err := sd.NewWithContext(context.Background())
	if err != nil {
		return nil, errkind.Unavailable.Errorf("connect to systemd: %w", err)
	}
	bus.conn = conn
	return conn, nil
}

func is(err error, name string) bool {
	var answer dbus.Error
	return errors.As(err, &answer) && answer.Name == name
}

// propertyValue is a type that one of the properties in use has.
type propertyValue interface {
	bool | string | uint64 | []byte | []deviceRate | []deviceAccess
}

func property[T propertyValue](name string, value T) sd.Property {
	return sd.Property{Name: name, Value: dbus.MakeVariant(value)}
}
