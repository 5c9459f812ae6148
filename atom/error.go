package atom

import (
	"errors"
	"fmt"
	"strings"

	"github.com/atomcache/atomcache/internal/text/printable"
)

// Kind sorts errors by what a caller can do about them. Its text is the "code" in JSON output.
type Kind string

// The kinds of error.
const (
	NotFound     Kind = "not_found"     // the atom definitely does not exist
	NotCached    Kind = "not_cached"    // it may exist, but the cache does not have it
	Withdrawn    Kind = "retired"       // its lifecycle is retired
	NotPinned    Kind = "not_in_lock"   // the lock file does not name it
	Invalid      Kind = "invalid"       // a bad manifest or file name, or a missing file
	OverLimit    Kind = "limit"         // too large, too many or too deep
	HashMismatch Kind = "hash_mismatch" // not the content that its hash, or an earlier fetch, promised
	PinMismatch  Kind = "pin_mismatch"  // not the content that the lock file gives
	BadSignature Kind = "signature"     // its signatures do not meet the quorum
	Corrupt      Kind = "corrupt"       // damaged in the cache
	Unreachable  Kind = "unreachable"   // an outage, or offline
	Inconclusive Kind = "inconclusive"  // an answer that is neither the file nor a definite "no"
	Storage      Kind = "storage"       // the local disk or system failed
	Config       Kind = "config"        // a mistake in a file or in the machine's set-up
	Usage        Kind = "usage"         // a mistake in a command or an ID
	Interrupted  Kind = "interrupted"   // the caller stopped it
	Denied       Kind = "denied"        // the caller may not do this
)

const maxMessageSize = 2000

// Error is a failure with a kind. Its text is safe to print.
type Error struct {
	Kind    Kind     `json:"code"`
	Message string   `json:"message"`
	Answers []Answer `json:"answers,omitempty"` // what each source said, in the order asked

	cause error
}

// Answer is why one source did not give an atom.
type Answer struct {
	Source    string `json:"source"`
	Canonical bool   `json:"canonical"`
	Kind      Kind   `json:"code"`
	Message   string `json:"message"`
}

// Errorf is fmt.Errorf with a kind. It escapes control characters.
func Errorf(kind Kind, format string, args ...any) *Error {
	cause := fmt.Errorf(format, args...)
	return &Error{Kind: kind, Message: printable.Clip(cause.Error(), maxMessageSize), cause: cause}
}

func (e *Error) Error() string {
	if len(e.Answers) == 0 {
		return e.Message
	}
	answers := make([]string, len(e.Answers))
	for i, answer := range e.Answers {
		if answers[i] = answer.Source + ": " + answer.Message; strings.HasSuffix(e.Message, answer.Message) {
			answers[i] = "from " + answer.Source
		}
	}
	return e.Message + " [" + strings.Join(answers, " | ") + "]"
}

func (e *Error) Unwrap() error { return e.cause }

// AsError returns the outermost Error in err, which must not be nil. Any other error becomes one of the kind Storage.
func AsError(err error) *Error {
	if typed, ok := errors.AsType[*Error](err); ok {
		return typed
	}
	return Errorf(Storage, "%w", err)
}

// KindOf returns the kind of err, or "" for nil.
func KindOf(err error) Kind {
	if err == nil {
		return ""
	}
	return AsError(err).Kind
}
