package memory

import (
	"errors"
	"io/fs"
	"os"
	"time"

	"github.com/weir-limits/weir/server/internal/core/meter"
)

// Folder is the name of the journals' folder in a server's data.
const Folder = "reservations"

// Export visits the workspaces that have open reservations in the journals in dir, with their count and
// their records for Unpack. It changes nothing.
func Export(dir string, visit func(workspace string, records []byte, open int) error) error {
	if _, err := os.Stat(dir); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	m, err := Open(dir, time.Now)
	if err != nil {
		return err
	}
	for id, value := range m.workspaces.Range {
		var packed journal
		open := value.(*workspace).open
		for _, h := range open {
			packed.put(h)
		}
		if len(open) == 0 {
			continue
		}
		if err := visit(id.(string), packed.pending[frameHeader:], len(open)); err != nil {
			return err
		}
	}
	return nil
}

// Unpack reads the records of Export.
func Unpack(records []byte) (carried []meter.Carried, err error) {
	open := map[meter.ID]*held{}
	for err == nil && len(records) > 0 {
		records, err = readRecord(records, open)
	}
	for _, h := range open {
		carried = append(carried, meter.Carried{Reservation: h.Reservation, Slots: h.slots})
	}
	return carried, err
}
