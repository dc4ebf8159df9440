package memory

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/tinylib/msgp/msgp"

	"github.com/weir-limits/weir/server/internal/core/meter"
)

const (
	journalSuffix = ".v1"
	// journalSlack is how many dead records a journal may hold beyond its live ones.
	journalSlack = 50_000
	frameHeader  = 8
)

// journal is a file of changes to one workspace's open reservations. It is written before an
// operation is answered, so it survives the process. It is synced only when it is written afresh, so
// a power cut can take the changes since then.
//
// The file is a series of frames: a length, a CRC-32 and some MessagePack records. A record is an
// id and true, then the reservation, and an array for each step of its growth; or an id and false,
// for one that has closed. A nil journal keeps nothing.
type journal struct {
	path    string
	file    *os.File
	pending []byte
	records int
	// behind says that the last write failed.
	behind bool
}

func journalPath(dir, workspace string) string {
	return filepath.Join(dir, url.PathEscape(workspace)+journalSuffix)
}

// Open returns a meter that keeps its open reservations in dir, with those that it finds there.
func Open(dir string, clock func() time.Time) (*Meter, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	files, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	m := &Meter{clock: clock, journal: dir}
	for _, file := range files {
		name, ours := strings.CutSuffix(file.Name(), journalSuffix)
		id, err := url.PathUnescape(name)
		if !ours || err != nil {
			continue
		}
		w := m.workspace(id)
		found, err := replay(w.journal.path)
		if err != nil {
			return nil, fmt.Errorf("reading %s: %w", w.journal.path, err)
		}
		for _, h := range found {
			w.hold(h)
			for _, scope := range h.slots {
				w.record(scope).Slots++
			}
			w.Instant = max(w.Instant, h.At)
		}
		m.NotBefore(w.Instant)
	}
	return m, nil
}

// Close closes the journals.
func (m *Meter) Close() (err error) {
	for _, value := range m.workspaces.Range {
		w := value.(*workspace)
		w.mu.Lock()
		err = errors.Join(err, w.journal.close())
		w.mu.Unlock()
	}
	return err
}

// replay reads a journal up to its first torn frame.
func replay(path string) (map[meter.ID]*held, error) {
	data, err := os.ReadFile(path)
	open := map[meter.ID]*held{}
	for err == nil && len(data) >= frameHeader {
		end := frameHeader + int(binary.BigEndian.Uint32(data))
		if end > len(data) || crc32.ChecksumIEEE(data[frameHeader:end]) != binary.BigEndian.Uint32(data[4:]) {
			break
		}
		for frame := data[frameHeader:end]; err == nil && len(frame) > 0; {
			frame, err = readRecord(frame, open)
		}
		data = data[end:]
	}
	return open, err
}

func readRecord(b []byte, open map[meter.ID]*held) ([]byte, error) {
	var errs [8]error
	var live bool
	var slots uint32
	h := &held{}
	b, errs[0] = msgp.ReadExactBytes(b, h.ID[:])
	if live, b, errs[1] = msgp.ReadBoolBytes(b); !live {
		delete(open, h.ID)
		return b, errors.Join(errs[:]...)
	}
	b, errs[2] = msgp.ReadExactBytes(b, h.Nonce[:])
	*(*int64)(&h.At), b, errs[3] = msgp.ReadInt64Bytes(b)
	h.Expires, b, errs[4] = msgp.ReadInt64Bytes(b)
	h.Payload, b, errs[5] = msgp.ReadBytesBytes(b, nil)
	slots, b, errs[6] = msgp.ReadArrayHeaderBytes(b)
	for ; slots > 0 && errs[7] == nil; slots-- {
		var name string
		name, b, errs[7] = msgp.ReadStringBytes(b)
		h.slots = append(h.slots, name)
	}
	open[h.ID] = h
	err := errors.Join(errs[:]...)
	for err == nil && msgp.NextType(b) == msgp.ArrayType {
		h.Growth = append(h.Growth, meter.Step{})
		b, err = readStep(b, &h.Growth[len(h.Growth)-1])
	}
	return b, err
}

func readStep(b []byte, step *meter.Step) ([]byte, error) {
	size, b, err := msgp.ReadArrayHeaderBytes(b)
	if err != nil || size < 1 || int(size) > 1+len(step.Amounts) {
		return b, errors.New("a reservation's growth is not of this format")
	}
	*(*int64)(&step.At), b, err = msgp.ReadInt64Bytes(b)
	for i := 0; err == nil && i < int(size)-1; i++ {
		step.Amounts[i], b, err = msgp.ReadInt64Bytes(b)
	}
	return b, err
}

func (j *journal) begin(id meter.ID, live bool) []byte {
	if len(j.pending) == 0 {
		j.pending = append(j.pending, make([]byte, frameHeader)...)
	}
	j.records++
	return msgp.AppendBool(msgp.AppendBytes(j.pending, id[:]), live)
}

func (j *journal) put(h *held) {
	if j == nil {
		return
	}
	b := msgp.AppendBytes(j.begin(h.ID, true), h.Nonce[:])
	b = msgp.AppendInt64(msgp.AppendInt64(b, int64(h.At)), h.Expires)
	b = msgp.AppendArrayHeader(msgp.AppendBytes(b, h.Payload), uint32(len(h.slots)))
	for _, name := range h.slots {
		b = msgp.AppendString(b, name)
	}
	for _, step := range h.Growth {
		b = msgp.AppendInt64(msgp.AppendArrayHeader(b, uint32(1+len(step.Amounts))), int64(step.At))
		for _, amount := range step.Amounts {
			b = msgp.AppendInt64(b, amount)
		}
	}
	j.pending = b
}

func (j *journal) remove(id meter.ID) {
	if j != nil {
		j.pending = j.begin(id, false)
	}
}

// flush writes what is pending. The file is written afresh on first use, after a failed write, and
// when it is mostly dead records.
func (j *journal) flush(open map[meter.ID]*held) (err error) {
	if j == nil || len(j.pending) == 0 && !j.behind {
		return nil
	}
	if j.file == nil || j.records > 3*len(open)+journalSlack {
		err = j.rewrite(open)
	} else {
		err = j.writeFrame()
	}
	if j.behind = err != nil; j.behind {
		return errors.Join(err, j.close())
	}
	return nil
}

func (j *journal) writeFrame() error {
	frame := j.pending
	if j.pending = j.pending[:0]; len(frame) == 0 {
		return nil
	}
	binary.BigEndian.PutUint32(frame, uint32(len(frame)-frameHeader))
	binary.BigEndian.PutUint32(frame[4:], crc32.ChecksumIEEE(frame[frameHeader:]))
	_, err := j.file.Write(frame)
	return err
}

func (j *journal) rewrite(open map[meter.ID]*held) (err error) {
	const frameSize = 64 << 10
	j.pending, j.records = j.pending[:0], 0
	if err := j.close(); err != nil {
		return err
	}
	if j.file, err = os.OpenFile(j.path+".new", os.O_CREATE|os.O_TRUNC|os.O_WRONLY, 0o600); err != nil {
		return err
	}
	for _, h := range open {
		if j.put(h); len(j.pending) >= frameSize {
			if err := j.writeFrame(); err != nil {
				return err
			}
		}
	}
	if err := j.writeFrame(); err != nil {
		return err
	}
	// Without these syncs, a power cut could leave an empty file in place of the whole journal.
	if err := j.file.Sync(); err != nil {
		return err
	}
	if err := os.Rename(j.path+".new", j.path); err != nil {
		return err
	}
	dir, err := os.Open(filepath.Dir(j.path))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

func (j *journal) close() error {
	if j == nil || j.file == nil {
		return nil
	}
	file := j.file
	j.file = nil
	return file.Close()
}
