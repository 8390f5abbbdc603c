package local

import (
	"cmp"
	"encoding/json"
	"errors"

	"github.com/dgraph-io/badger/v4"
)

// Notes is a table of things that only this home knows, such as the damage that
// it has seen. They are kept as JSON, and a rebuilt index starts without them.
type Notes[T any] struct {
	index  *Index
	prefix string
}

// NotesOf returns the table with the given name.
func NotesOf[T any](index *Index, name string) Notes[T] {
	return Notes[T]{index: index, prefix: noteTable + name + "/"}
}

// Get returns a note, or the zero value if there is none.
func (n Notes[T]) Get(key string) (note T, err error) {
	err = n.index.db.View(func(txn *badger.Txn) error {
		value, err := n.index.get(txn, n.prefix+key)
		if errors.Is(err, ErrNoRow) {
			return nil
		} else if err != nil {
			return err
		}
		return json.Unmarshal(value, &note)
	})
	return note, err
}

// Set stores a note durably.
func (n Notes[T]) Set(key string, note T) error {
	value, err := json.Marshal(note)
	if err != nil {
		return err
	}
	return n.index.write(len(value), func(w *badger.WriteBatch) error { return w.Set([]byte(n.prefix+key), value) })
}

// SetAll stores many notes in one write. Nil removes a note.
func (n Notes[T]) SetAll(notes map[string]*T) error {
	const typicalNote = 128

	return n.index.write(len(notes)*typicalNote, func(w *badger.WriteBatch) (err error) {
		for key, note := range notes {
			if note == nil {
				err = errors.Join(err, w.Delete([]byte(n.prefix+key)))
			} else {
				value, encodeErr := json.Marshal(note)
				err = errors.Join(err, encodeErr, w.Set([]byte(n.prefix+key), value))
			}
		}
		return err
	})
}

// Delete removes a note.
func (n Notes[T]) Delete(key string) error { return n.index.remove(n.prefix + key) }

// Each visits the notes in key order. visit may change them.
func (n Notes[T]) Each(visit func(key string, note T) error) error {
	guard := n.index.guard
	vouch := func() error { return cmp.Or(guard.confirm(), guard.vouch(n.prefix, lastWith(n.prefix))) }
	if err := vouch(); err != nil {
		return err
	}

	return n.index.db.View(func(txn *badger.Txn) error {
		iterator := txn.NewIterator(badger.IteratorOptions{Prefix: []byte(n.prefix)})
		defer iterator.Close()

		for iterator.Rewind(); iterator.Valid(); iterator.Next() {
			var note T
			item := iterator.Item()
			if err := cmp.Or(vouch(), item.Value(func(value []byte) error { return json.Unmarshal(value, &note) })); err != nil {
				return err
			}
			if err := visit(string(item.Key()[len(n.prefix):]), note); err != nil {
				return err
			}
		}
		return vouch()
	})
}

// Note is a table of one note.
type Note[T any] struct{ notes Notes[T] }

// NoteOf returns the note with the given name.
func NoteOf[T any](index *Index, name string) Note[T] { return Note[T]{NotesOf[T](index, name)} }

// Get returns the note, or the zero value if it was never set.
func (n Note[T]) Get() (T, error) { return n.notes.Get("") }

// Set stores the note durably.
func (n Note[T]) Set(value T) error { return n.notes.Set("", value) }
