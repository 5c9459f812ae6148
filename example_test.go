package atomcache_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log"
	"os"
	"path/filepath"
	"strings"

	"github.com/atomcache/atomcache"
	"github.com/atomcache/atomcache/atom"
)

func Example() {
	cache, err := atomcache.Open(context.Background(), atomcache.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer cache.Close()

	data, err := fs.ReadFile(cache, "example-atoms/guide/hello@1.0.0/hello.md")
	if err != nil {
		log.Fatal(err)
	}
	title, _, _ := strings.Cut(string(data), "\n")
	fmt.Println(title)
	// Output: # Hello from atoms
}

func Example_errors() {
	cache, err := atomcache.Open(context.Background(), atomcache.Options{Offline: true})
	if err != nil {
		log.Fatal(err)
	}
	defer cache.Close()

	_, err = fs.Stat(cache, "example-atoms/guide/hello@9.9.9")
	fmt.Println(errors.Is(err, fs.ErrNotExist))

	_, err = fs.Stat(cache, "example-atoms/guide/hello@0.1.0")
	if cause, ok := errors.AsType[*atom.Error](err); ok {
		fmt.Println(errors.Is(err, fs.ErrPermission), cause.Kind)
	}
	// Output:
	// true
	// true retired
}

func ExampleCache_Dir() {
	ctx := context.Background()
	cache, err := atomcache.Open(ctx, atomcache.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer cache.Close()

	dir, err := cache.Dir(ctx, "example-atoms/json-schema/point@1.0.0")
	if err != nil {
		log.Fatal(err)
	}
	schema, err := os.Stat(filepath.Join(dir, "point.json"))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(schema.Name())
	// Output: point.json
}
