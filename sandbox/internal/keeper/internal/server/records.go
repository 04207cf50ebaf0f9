package server

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/textfile"
	"github.com/cri-oci/cri-oci/sandbox/internal/keeper/internal/wire"
)

// A record's file is lines of JSON, of which the last whole one counts. The exit is appended, not
// renamed into place, because that needs no new inode, and seldom a new block, on a full disk.

const maxRecordFile = 1 << 20

type storedRecord struct {
	Version int `json:"version"`
	wire.Record
}

func createRecord(dir wire.Dir, record wire.Record) error {
	return writeRecord(dir, record, unix.O_TRUNC, "")
}

func appendRecord(dir wire.Dir, record wire.Record) error {
	return writeRecord(dir, record, unix.O_APPEND, "\n") // which also ends a line that was torn
}

func writeRecord(dir wire.Dir, record wire.Record, flag int, separator string) error {
	line, err := json.Marshal(storedRecord{wire.Version, record})
	if err != nil {
		return err
	}
	file, err := os.OpenFile(dir.Record(record.ID), os.O_WRONLY|os.O_CREATE|flag, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(append([]byte(separator), line...))
	return errors.Join(err, file.Close())
}

// loadRecords fails on a record of a newer version. One that is damaged is reported and passed over.
func loadRecords(dir wire.Dir, report func(error)) ([]wire.Record, error) {
	entries, err := os.ReadDir(string(dir))
	if err != nil {
		return nil, err
	}
	var records []wire.Record
	for _, entry := range entries {
		id, ok := strings.CutSuffix(entry.Name(), wire.RecordSuffix)
		if !ok {
			continue
		}
		record, err := loadRecord(dir, id)
		if errors.Is(err, errkind.Unsupported) {
			return nil, err
		}
		if err != nil {
			report(err)
			continue
		}
		records = append(records, record)
	}
	return records, nil
}

func loadRecord(dir wire.Dir, id string) (wire.Record, error) {
	text, err := textfile.Read(dir.Record(id), maxRecordFile)
	if err != nil {
		return wire.Record{}, err
	}
	record, err := parseRecord(id, text)
	if err != nil {
		return wire.Record{}, fmt.Errorf("%s: %w", dir.Record(id), err)
	}
	return record, nil
}

func parseRecord(id string, text []byte) (wire.Record, error) {
	var last *wire.Record
	for line := range bytes.Lines(text) {
		var stored storedRecord
		err := json.Unmarshal(line, &stored) // fills in the version even if other fields have new types
		if stored.Version > wire.Version {
			return wire.Record{}, errNewer("the record", stored.Version)
		}
		if err == nil && stored.Version > 0 && stored.ID == id && wire.CheckID(id) == nil {
			last = &stored.Record
		}
	}
	if last == nil {
		return wire.Record{}, errors.New("the record is damaged, and is passed over")
	}
	return *last, nil
}

func errNewer(subject string, version int) error {
	return errkind.Unsupported.Errorf("%s has format version %d, from a newer cri-oci; this one reads up to %d", subject, version, wire.Version)
}

// removeFiles takes the record last, so that a removal that is cut short can be found and repeated.
func removeFiles(dir wire.Dir, id string) error {
	for _, path := range []string{dir.FIFO(id, wire.Stdin), dir.FIFO(id, wire.Stdout), dir.FIFO(id, wire.Stderr), dir.Record(id)} {
		if err := unix.Unlink(path); err != nil && !errors.Is(err, unix.ENOENT) {
			return &os.PathError{Op: "remove", Path: path, Err: err}
		}
	}
	return nil
}
