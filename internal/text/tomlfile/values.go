package tomlfile

import (
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/BurntSushi/toml"
)

var errIgnored = errors.New("mistakes here are ignored")

type value interface {
	string | int64 | float64 | bool | moment | []toml.Primitive | map[string]toml.Primitive
}

func decode[V value](t Table, raw toml.Primitive) (V, bool) {
	var v V
	err := t.doc.meta.PrimitiveDecode(raw, &v)
	return v, err == nil
}

func get[V value](t Table, key, wanted string, fallback V) V {
	raw, present := t.find(key)
	if !present {
		return fallback
	}
	v, ok := decode[V](t, raw)
	if !ok {
		t.Fail(key, "must be "+wanted)
		return fallback
	}
	return v
}

// Lenient returns a view whose mistakes are not kept, for parts of a file that may be anyone's.
func (t Table) Lenient() Table {
	doc := *t.doc
	doc.err = errIgnored // Fail keeps only the first, and so skips the search for a line
	t.doc = &doc
	return t
}

// String returns a string.
func (t Table) String(key string) string { return get(t, key, "a string in quotes", "") }

// Int returns an integer, or fallback.
func (t Table) Int(key string, fallback int64) int64 {
	return get(t, key, "a whole number without quotes", fallback)
}

// Float returns a number, or fallback.
func (t Table) Float(key string, fallback float64) float64 {
	return get(t, key, "a number without quotes", fallback)
}

// Bool returns a boolean.
func (t Table) Bool(key string) bool { return get(t, key, "true or false, without quotes", false) }

// Time returns a date or a time, quoted or not. Without a zone it is in UTC.
func (t Table) Time(key string) time.Time {
	return time.Time(get(t, key, "a time such as 2030-01-02T00:00:00Z", moment{}))
}

type moment time.Time

// UnmarshalTOML undoes the decoder's reading of a time without a zone as the host's.
func (m *moment) UnmarshalTOML(value any) (err error) {
	when, isTime := value.(time.Time)
	if text, isText := value.(string); isText {
		if when, err = time.Parse(time.DateOnly, text); err != nil {
			when, err = time.Parse(time.RFC3339, text)
		}
	} else if !isTime {
		return errors.New("not a time")
	}
	if zone, offset := when.Zone(); strings.HasSuffix(zone, "-local") {
		when = when.Add(time.Duration(offset) * time.Second)
	}
	*m = moment(when.UTC())
	return err
}

// Strings returns the strings in an array, and passes over its other elements.
func (t Table) Strings(key string) []string {
	var found []string
	for _, raw := range get[[]toml.Primitive](t, key, "an array of strings", nil) {
		if s, ok := decode[string](t, raw); ok {
			found = append(found, s)
		}
	}
	return found
}

// IsTable reports whether key holds a table.
func (t Table) IsTable(key string) bool { return t.tableValues(key) != nil }

// The decoder turns any other value into a nil map without complaint.
func (t Table) tableValues(key string) map[string]toml.Primitive {
	return get[map[string]toml.Primitive](t, key, "a table", nil)
}

// Table returns a sub-table, which is empty if there is none.
func (t Table) Table(key string) Table {
	values := t.tableValues(key)
	if values == nil && t.Has(key) {
		t.Fail(key, "must be a table, written ["+key+"]")
	}
	return t.child(values, key)
}

// Tables returns an array of tables.
func (t Table) Tables(key string) []Table {
	wanted := "an array of tables, written [[" + key + "]]"
	var tables []Table
	for i, raw := range get[[]toml.Primitive](t, key, wanted, nil) {
		values, _ := decode[map[string]toml.Primitive](t, raw)
		if values == nil {
			t.Fail(key, "must be "+wanted)
		}
		tables = append(tables, t.child(values, key, strconv.Itoa(i)))
	}
	return tables
}

// Below returns the table or the array of tables that key holds, and nothing for any other value.
func (t Table) Below(key string) []Table {
	lenient := t.Lenient()
	if lenient.IsTable(key) {
		return []Table{t.Table(key)}
	}
	var tables []Table
	for _, table := range lenient.Tables(key) {
		if table.values != nil {
			table.doc = t.doc
			tables = append(tables, table)
		}
	}
	return tables
}
