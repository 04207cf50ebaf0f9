package bridge

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"golang.org/x/sys/unix"
)

// batchSize is the number of elements in one message, whose attributes may not exceed 64 KiB.
const batchSize = 256

// firewall is the bridge's nftables table. Its maps hold the host ports; rules.go has the rest.
type firewall struct {
	table      *nftables.Table
	masquerade bool
	installed  bool // whether this process has written the rules
	// conn is kept, because closing it waits for the kernel to finish freeing what was deleted.
	conn *nftables.Conn
}

func newFirewall(name string, masquerade bool) firewall {
	return firewall{table: &nftables.Table{Name: name, Family: nftables.TableFamilyINet}, masquerade: masquerade}
}

// use calls f with the connection. After a failure that may hold unread replies, so it is dropped.
func (w *firewall) use(f func(*nftables.Conn) error) (err error) {
	if w.conn == nil {
		if w.conn, err = nftables.New(nftables.AsLasting()); err != nil {
			return err
		}
	}
	if err := f(w.conn); err != nil {
		return errors.Join(err, w.close())
	}
	return nil
}

func (w *firewall) close() error {
	conn := w.conn
	if w.conn = nil; conn == nil {
		return nil
	}
	return conn.CloseLasting()
}

func (w *firewall) exists() (found bool, err error) {
	err = w.use(func(conn *nftables.Conn) error {
		_, err := conn.ListTableOfFamily(w.table.Name, w.table.Family)
		if found = err == nil; errors.Is(err, unix.ENOENT) {
			return nil
		}
		return err
	})
	return found, err
}

// ensure writes the rules and the given host ports, unless this process has and they are there.
func (w *firewall) ensure(forwards map[listener]forward) error {
	if found, err := w.exists(); err != nil || found && w.installed {
		return err
	}
	w.installed = false
	if err := w.use(w.install); err != nil {
		return err
	}
	err := w.add(slices.Collect(maps.Values(forwards)))
	w.installed = err == nil
	return err
}

func (w *firewall) add(forwards []forward) error {
	return w.change(forwards, (*nftables.Conn).SetAddElements)
}

func (w *firewall) remove(forwards []forward) error {
	if found, err := w.exists(); !found {
		return err
	}
	// Deleting an element that is absent fails the whole batch, and adding one that is present does not.
	return w.change(forwards, func(conn *nftables.Conn, set *nftables.Set, elements []nftables.SetElement) error {
		err := conn.SetAddElements(set, elements)
		keys := make([]nftables.SetElement, len(elements))
		for i, element := range elements {
			keys[i].Key = element.Key
		}
		return errors.Join(err, conn.SetDeleteElements(set, keys))
	})
}

func (w *firewall) change(forwards []forward, queue func(*nftables.Conn, *nftables.Set, []nftables.SetElement) error) error {
	return w.use(func(conn *nftables.Conn) error {
		for batch := range slices.Chunk(forwards, batchSize) {
			elements := map[portMap][]nftables.SetElement{}
			for _, f := range batch {
				m := portMap{ipv6: f.from.Addr().Is6(), byAddress: !f.from.Addr().IsUnspecified()}
				elements[m] = append(elements[m], m.encode(f))
			}
			for m, list := range elements {
				if err := queue(conn, m.set(w.table), list); err != nil {
					return err
				}
			}
			if err := conn.Flush(); err != nil {
				return err
			}
		}
		return nil
	})
}

func (w *firewall) list() (forwards []forward, err error) {
	if found, err := w.exists(); !found {
		return nil, err
	}
	err = w.use(func(conn *nftables.Conn) error {
		for _, m := range portMaps() {
			elements, err := conn.GetSetElements(m.set(w.table))
			if err != nil {
				return fmt.Errorf("map %s: %w", m.name(), err)
			}
			for _, element := range elements {
				if f, ok := m.decode(element); ok {
					forwards = append(forwards, f)
				}
			}
		}
		return nil
	})
	return forwards, err
}

// portMap names one of the four maps from [address .] protocol . port to address . port.
type portMap struct{ ipv6, byAddress bool }

// portMaps puts those by address first, so that they win over a port on every address.
func portMaps() []portMap {
	return []portMap{{false, true}, {false, false}, {true, true}, {true, false}}
}

func (m portMap) name() string {
	name := "ports"
	if m.byAddress {
		name = "address_ports"
	}
	if m.ipv6 {
		return name + "6"
	}
	return name + "4"
}

func (m portMap) addressType() nftables.SetDatatype {
	if m.ipv6 {
		return nftables.TypeIP6Addr
	}
	return nftables.TypeIPAddr
}

func (m portMap) set(table *nftables.Table) *nftables.Set {
	key := []nftables.SetDatatype{nftables.TypeInetProto, nftables.TypeInetService}
	if m.byAddress {
		key = slices.Insert(key, 0, m.addressType())
	}
	return &nftables.Set{
		Table: table, Name: m.name(), IsMap: true,
		ID:       uint32(slices.Index(portMaps(), m) + 1),
		KeyType:  nftables.MustConcatSetType(key...),
		DataType: nftables.MustConcatSetType(m.addressType(), nftables.TypeInetService),
	}
}

// encode pads each field to four bytes, as concatenations are.
func (m portMap) encode(f forward) nftables.SetElement {
	var key []byte
	if m.byAddress {
		key = f.from.Addr().AsSlice()
	}
	key = append(key, f.from.protocol, 0, 0, 0)
	return nftables.SetElement{
		Key:     binary.BigEndian.AppendUint32(key, uint32(f.from.Port())<<16),
		Val:     binary.BigEndian.AppendUint32(f.to.Addr().AsSlice(), uint32(f.to.Port())<<16),
		Comment: f.link,
	}
}

func (m portMap) decode(e nftables.SetElement) (forward, bool) {
	if set := m.set(nil); len(e.Key) != int(set.KeyType.Bytes) || len(e.Val) != int(set.DataType.Bytes) {
		return forward{}, false
	}
	size, key := int(m.addressType().Bytes), e.Key
	pod, _ := netip.AddrFromSlice(e.Val[:size])
	host := unspecified(pod)
	if m.byAddress {
		host, _ = netip.AddrFromSlice(key[:size])
		key = key[size:]
	}
	return forward{
		from: listener{key[0], netip.AddrPortFrom(host, binary.BigEndian.Uint16(key[4:]))},
		to:   netip.AddrPortFrom(pod, binary.BigEndian.Uint16(e.Val[size:])),
		link: e.Comment,
	}, true
}
