version: "2"

run:
  build-tags: [manpages]

linters:
  default: standard
  enable: [bodyclose, copyloopvar, depguard, errorlint, forcetypeassert, gocognit, misspell, nolintlint, revive, unconvert, unparam]
  settings:
    errcheck:
      exclude-functions:
        - (io.Closer).Close
        - (net.Conn).Close
        - (*os.File).Close # where a write matters, it is synced or its Close is checked
        - (*os.Root).Close
        - (io/fs.File).Close
        - (net.PacketConn).Close
        - (*net.conn).Close
        - (*net.UnixListener).Close
        - os.RemoveAll # of temporary folders
        - fmt.Fprint
        - fmt.Fprintf
        - fmt.Fprintln
    gocognit:
      min-complexity: 30
    nolintlint:
      require-explanation: true
      require-specific: true
    staticcheck:
      dot-import-whitelist: [github.com/atomcache/atomcache/internal/atomtest]
    # Each package may import only those of ours that are listed for it. All are below it in docs/architecture.md.
    depguard:
      rules:
        daemon:
          list-mode: lax
          files: ["**/internal/daemon/*.go", "!$test"]
          allow:
            - github.com/atomcache/atomcache/internal/ops
            - github.com/atomcache/atomcache/internal/config
            - github.com/atomcache/atomcache/fusefs
            - github.com/atomcache/atomcache/internal/cache
            - github.com/atomcache/atomcache/internal/store
            - github.com/atomcache/atomcache/mirror
            - github.com/atomcache/atomcache/atom
            - github.com/atomcache/atomcache/internal/printable
          deny: [{pkg: github.com/atomcache/atomcache, desc: imports point down}]
        ops:
          list-mode: lax
          files: ["**/internal/ops/*.go", "!$test"]
          allow:
            - github.com/atomcache/atomcache/internal/cache
            - github.com/atomcache/atomcache/internal/store
            - github.com/atomcache/atomcache/verify
            - github.com/atomcache/atomcache/atom
          deny: [{pkg: github.com/atomcache/atomcache, desc: imports point down}]
        publish:
          list-mode: lax
          files: ["**/internal/publish/*.go", "!$test"]
          allow:
            - github.com/atomcache/atomcache/verify
            - github.com/atomcache/atomcache/atom
            - github.com/atomcache/atomcache/internal/tomlfile
          deny: [{pkg: github.com/atomcache/atomcache, desc: imports point down}]
        config:
          list-mode: lax
          files: ["**/internal/config/*.go", "!$test"]
          allow:
            - github.com/atomcache/atomcache/internal/example
            - github.com/atomcache/atomcache/internal/cache
            - github.com/atomcache/atomcache/mirror
            - github.com/atomcache/atomcache/fetch
            - github.com/atomcache/atomcache/verify
            - github.com/atomcache/atomcache/atom
            - github.com/atomcache/atomcache/internal/tomlfile
            - github.com/atomcache/atomcache/internal/printable
          deny: [{pkg: github.com/atomcache/atomcache, desc: imports point down}]
        example:
          list-mode: lax
          files: ["**/internal/example/*.go", "!$test"]
          allow:
            - github.com/atomcache/atomcache/fetch
          deny: [{pkg: github.com/atomcache/atomcache, desc: imports point down}]
        fusefs:
          list-mode: lax
          files: ["**/fusefs/*.go", "!$test"]
          allow:
            - github.com/atomcache/atomcache/atom
          deny: [{pkg: github.com/atomcache/atomcache, desc: imports point down}]
        cache:
          list-mode: lax
          files: ["**/internal/cache/*.go", "!$test"]
          allow:
            - github.com/atomcache/atomcache/internal/store
            - github.com/atomcache/atomcache/mirror
            - github.com/atomcache/atomcache/fetch
            - github.com/atomcache/atomcache/verify
            - github.com/atomcache/atomcache/atom
          deny: [{pkg: github.com/atomcache/atomcache, desc: imports point down}]
        store:
          list-mode: lax
          files: ["**/internal/store/*.go", "!$test"]
          allow:
            - github.com/atomcache/atomcache/verify
            - github.com/atomcache/atomcache/atom
          deny: [{pkg: github.com/atomcache/atomcache, desc: imports point down}, {pkg: net/http, desc: no network here}]
        mirror:
          list-mode: lax
          files: ["**/mirror/*.go", "!$test"]
          allow:
            - github.com/atomcache/atomcache/fetch
            - github.com/atomcache/atomcache/atom
            - github.com/atomcache/atomcache/internal/tomlfile
          deny: [{pkg: github.com/atomcache/atomcache, desc: imports point down}]
        fetch:
          list-mode: lax
          files: ["**/fetch/*.go", "!$test"]
          allow:
            - github.com/atomcache/atomcache/verify
            - github.com/atomcache/atomcache/atom
            - github.com/atomcache/atomcache/internal/tomlfile
          deny: [{pkg: github.com/atomcache/atomcache, desc: imports point down}]
        verify:
          list-mode: lax
          files: ["**/verify/*.go", "!$test"]
          allow:
            - github.com/atomcache/atomcache/atom
            - github.com/atomcache/atomcache/internal/tomlfile
          deny: [{pkg: github.com/atomcache/atomcache, desc: imports point down}, {pkg: net/http, desc: no network here}]
        atom:
          list-mode: lax
          files: ["**/atom/*.go", "!$test"]
          allow:
            - github.com/atomcache/atomcache/internal/tomlfile
            - github.com/atomcache/atomcache/internal/printable
          deny: [{pkg: github.com/atomcache/atomcache, desc: imports point down}]
        tomlfile:
          list-mode: lax
          files: ["**/internal/tomlfile/*.go", "!$test"]
          deny: [{pkg: github.com/atomcache/atomcache, desc: imports point down}]
        printable:
          list-mode: lax
          files: ["**/internal/printable/*.go", "!$test"]
          deny: [{pkg: github.com/atomcache/atomcache, desc: imports point down}]
  exclusions:
    rules:
      - {path: _test\.go, linters: [revive], text: dot-imports}

issues:
  max-issues-per-linter: 0
  max-same-issues: 0

formatters:
  enable: [gofmt]
