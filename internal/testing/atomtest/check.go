package atomtest

import (
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/atomcache/atomcache/atom"
)

// Check stops the test at an error.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Must is for set-up that cannot fail in a working test.
func Must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// ID parses a valid ID.
func ID(text string) atom.ID { return Must(atom.ParseID(text)) }

// Equal fails the test unless got and want are deeply equal.
func Equal[T any](t testing.TB, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s:\n got %.600s\nwant %.600s", what, fmt.Sprintf("%#v", got), fmt.Sprintf("%#v", want))
	}
}

// Contains fails the test unless text holds every part.
func Contains(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}

// Refused fails the test unless err is of the given kind and mentions every part.
func Refused(t testing.TB, err error, kind atom.Kind, parts ...string) {
	t.Helper()
	if atom.KindOf(err) != kind {
		t.Fatalf("got error %v (%s), want one of the kind %s", err, atom.KindOf(err), kind)
	}
	Contains(t, err.Error(), parts...)
}

// Patience is how long a test waits for something that should happen at once.
const Patience = 30 * time.Second

// Eventually waits for work in the background to have its effect.
func Eventually(t testing.TB, what string, happened func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !happened(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("never happened: %s", what)
		}
	}
}
