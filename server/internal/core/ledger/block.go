package ledger

import (
	"context"
	"database/sql"
	"encoding/binary"
	"math"

	"github.com/cespare/xxhash/v2"

	"github.com/weir-limits/weir/server/internal/store"
)

// blockLevel has blocks in place of roll-ups. A block is a run of rows with a Bloom filter of their values, by
// which a search passes over it. That does an index's job in the background, at no cost to a commit.
var blockLevel = &level{id: 97, facet: &facet{}, span: quarter}

const (
	// rowsInBlock is where a block ends, unless the next row was admitted in the same microsecond.
	rowsInBlock = 256
	// rowsInPass is how many rows are read before the blocks that they make are written.
	rowsInPass = 100 * rowsInBlock
	// A filter is made of 64-bit words, and a term sets five bits in one of them. At three terms a word, about
	// one block in 500 is read in vain. maxWords keeps a block within a page of PostgreSQL's.
	termsInWord, maxWords = 3, 960
)

// A term is the hash of a value in a column. It is stored, so neither it nor the columns' numbers may change.
type term uint64

// The columns that blocks know.
const (
	modelTerm = iota
	keyTerm
	userTerm
	endUserTerm
	requestTerm
	externalIDTerm
	// groupTerm is for each group of the path.
	groupTerm
)

func termOf(column int, value string) term {
	return term(xxhash.Sum64String(value) * (0x9e3779b97f4a7c15 + 2*uint64(column)))
}

// word says which word of a filter has the term, once it is divided by their number.
func (t term) word() uint64 { return uint64(t >> 33) }

func (t term) mask() (mask uint64) {
	for shift := 3; shift < 33; shift += 6 {
		mask |= 1 << (t >> shift & 63)
	}
	return mask
}

// in reports whether the term's word of a filter may have it.
func (t term) in(word []byte) bool { return binary.LittleEndian.Uint64(word)&t.mask() == t.mask() }

// blockMaker cuts a workspace's rows, which it is given in order, into blocks.
type blockMaker struct {
	workspace   string
	start, last int64
	rows        int
	terms       map[term]struct{}
	// made has the finished blocks, as rows for add_blocks.
	made [][]any
}

func (m *blockMaker) add(at int64, values *[groupTerm + 1]string) {
	if m.rows >= rowsInBlock && at > m.last {
		m.finish()
	}
	if m.rows == 0 {
		m.start = at
	}
	m.last, m.rows = at, m.rows+1
	for column, value := range values[:groupTerm] {
		if value != "" {
			m.terms[termOf(column, value)] = struct{}{}
		}
	}
	for group := range GroupsIn(values[groupTerm]) {
		m.terms[termOf(groupTerm, group)] = struct{}{}
	}
}

func (m *blockMaker) finish() {
	if m.rows == 0 {
		return
	}
	words := uint64(min(len(m.terms)/termsInWord+1, maxWords))
	bits := make([]byte, 8*words)
	for t := range m.terms {
		word := bits[8*(t.word()%words):]
		binary.LittleEndian.PutUint64(word, binary.LittleEndian.Uint64(word)|t.mask())
	}
	m.made, m.rows = append(m.made, []any{m.workspace, m.start, m.last + 1, bits}), 0
	clear(m.terms)
}

// makeBlocks reads a bucket's rows, and has their blocks written a pass at a time.
func (l *Ledger) makeBlocks(ctx context.Context, db store.Querier, b bucket, inTx transact) error {
	m, at, nonce := &blockMaker{workspace: b.workspace, terms: map[term]struct{}{}}, b.start-1, int64(math.MaxInt64)
	for read := rowsInPass; read == rowsInPass; m.made = m.made[:0] {
		var v [groupTerm + 1]string
		read = 0
		err := store.Each(ctx, db, func(rows *sql.Rows) error {
			err := rows.Scan(&at, &nonce, &v[modelTerm], &v[keyTerm], &v[userTerm], &v[endUserTerm], &v[requestTerm], &v[externalIDTerm], &v[groupTerm])
			m.add(at, &v)
			read++
			return err
		}, l.queries.Get("block_rows"), b.workspace, at, nonce, b.start+b.level.span, rowsInPass)
		if err != nil {
			return err
		}
		if read < rowsInPass {
			m.finish()
		}
		if err := inTx(ctx, func(tx *sql.Tx) error { return l.db.Insert(ctx, tx, l.queries.Get("add_blocks"), m.made) }); err != nil {
			return err
		}
	}
	return nil
}

// replaceBlocks is replace for a bucket of blocks.
func (l *Ledger) replaceBlocks(ctx context.Context, tx *sql.Tx, b bucket) error {
	if _, err := tx.ExecContext(ctx, l.queries.Get("clear_blocks"), b.workspace, b.start, b.start+b.level.span); err != nil {
		return err
	}
	return l.makeBlocks(ctx, tx, b, func(_ context.Context, work func(*sql.Tx) error) error { return work(tx) })
}

// foldBlocksInSteps is foldInSteps for a bucket of blocks.
func (l *Ledger) foldBlocksInSteps(ctx context.Context, b bucket) error {
	if err := l.db.Drain(ctx, foldJob, l.queries.Get("clear_blocks"), b.workspace, b.start, b.start+b.level.span); err != nil {
		return err
	}
	return l.db.InTurn(ctx, store.Upkeep, foldJob, func() error {
		if err := l.makeBlocks(ctx, l.db.Read, b, l.db.BackgroundTx); err != nil {
			return err
		}
		_, err := l.db.BackgroundExec(ctx, l.queries.Get("make_fresh"), b.args()...)
		return err
	})
}
