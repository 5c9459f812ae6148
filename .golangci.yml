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
        - (*io.PipeReader).Close
        - (*github.com/atomcache/atomcache.Cache).Close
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
      checks: [all, -QF1008, -ST1000, -ST1003, -ST1016, -ST1020, -ST1021, -ST1022] # the default, but c.Rules.Lookup may keep its Rules
      dot-import-whitelist: [github.com/atomcache/atomcache/internal/atomtest]
    # Each package may import only those of ours that are listed for it. All are below it in docs/architecture.md.
    depguard:
      rules:
        job:
          list-mode: lax
          files: ["**/internal/job/*.go", "!$test"]
          allow:
            - github.com/atomcache/atomcache/internal/launcher
            - github.com/atomcache/atomcache/internal/archive
            - github.com/atomcache/atomcache/internal/daemon
            - github.com/atomcache/atomcache/internal/control
            - github.com/atomcache/atomcache/internal/ops
            - github.com/atomcache/atomcache/internal/config
            - github.com/atomcache/atomcache/fusefs
            - github.com/atomcache/atomcache/internal/mounttable
            - github.com/atomcache/atomcache/internal/cache
            - github.com/atomcache/atomcache/internal/store
            - github.com/atomcache/atomcache/mirror
            - github.com/atomcache/atomcache/fetch
            - github.com/atomcache/atomcache/verify
            - github.com/atomcache/atomcache/atom
          deny: &others [&ours {pkg: github.com/atomcache/atomcache, desc: imports point down}]
        launcher:
          list-mode: lax
          files: ["**/internal/launcher/*.go", "!$test"]
          allow:
            - github.com/atomcache/atomcache/internal/passfd
            - github.com/atomcache/atomcache/fusefs
            - github.com/atomcache/atomcache/internal/mounttable
            - github.com/atomcache/atomcache/internal/store
            - github.com/atomcache/atomcache/atom
          deny: *others
        daemon:
          list-mode: lax
          files: ["**/internal/daemon/*.go", "!$test"]
          allow:
            - github.com/atomcache/atomcache/internal/passfd
            - github.com/atomcache/atomcache/internal/control
            - github.com/atomcache/atomcache/internal/ops
            - github.com/atomcache/atomcache/internal/config
            - github.com/atomcache/atomcache/fusefs
            - github.com/atomcache/atomcache/internal/mounttable
            - github.com/atomcache/atomcache/internal/cache
            - github.com/atomcache/atomcache/internal/store
            - github.com/atomcache/atomcache/mirror
            - github.com/atomcache/atomcache/atom
            - github.com/atomcache/atomcache/internal/printable
          deny: *others
        control:
          list-mode: lax
          files: ["**/internal/control/*.go", "!$test"]
          allow:
            - github.com/atomcache/atomcache/internal/ops
            - github.com/atomcache/atomcache/internal/config
            - github.com/atomcache/atomcache/internal/mounttable
            - github.com/atomcache/atomcache/internal/cache
            - github.com/atomcache/atomcache/internal/store
            - github.com/atomcache/atomcache/atom
          deny: *others
        ops:
          list-mode: lax
          files: ["**/internal/ops/*.go", "!$test"]
          allow:
            - github.com/atomcache/atomcache/internal/cache
            - github.com/atomcache/atomcache/internal/store
            - github.com/atomcache/atomcache/verify
            - github.com/atomcache/atomcache/atom
          deny: *others
        publish:
          list-mode: lax
          files: ["**/internal/publish/*.go", "!$test"]
          allow:
            - github.com/atomcache/atomcache/internal/keystore
            - github.com/atomcache/atomcache/fetch
            - github.com/atomcache/atomcache/verify
            - github.com/atomcache/atomcache/atom
            - github.com/atomcache/atomcache/internal/atomicfile
            - github.com/atomcache/atomcache/internal/tomlfile
          deny: *others
        keystore:
          list-mode: lax
          files: ["**/internal/keystore/*.go", "!$test"]
          allow:
            - github.com/atomcache/atomcache/atom
            - github.com/atomcache/atomcache/internal/tomlfile
          deny: *others
        config:
          list-mode: lax
          files: ["**/internal/config/*.go", "!$test"]
          allow:
            - github.com/atomcache/atomcache/internal/example
            - github.com/atomcache/atomcache/internal/cache
            - github.com/atomcache/atomcache/internal/policy
            - github.com/atomcache/atomcache/mirror
            - github.com/atomcache/atomcache/fetch
            - github.com/atomcache/atomcache/verify
            - github.com/atomcache/atomcache/atom
            - github.com/atomcache/atomcache/internal/printable
            - github.com/atomcache/atomcache/internal/tomlfile
          deny: *others
        example:
          list-mode: lax
          files: ["**/internal/example/*.go", "!$test"]
          allow:
            - github.com/atomcache/atomcache/fetch
          deny: *others
        fusefs:
          list-mode: lax
          files: ["**/fusefs/*.go", "!$test"]
          allow:
            - github.com/atomcache/atomcache/internal/fuseconn
            - github.com/atomcache/atomcache/internal/nodetable
            - github.com/atomcache/atomcache/internal/mounttable
            - github.com/atomcache/atomcache/atom
            - github.com/atomcache/atomcache/internal/shm
          deny: *others
        fuseconn:
          list-mode: lax
          files: ["**/internal/fuseconn/*.go", "!$test"]
          allow:
            - github.com/atomcache/atomcache/internal/passfd
            - github.com/atomcache/atomcache/internal/mounttable
            - github.com/atomcache/atomcache/atom
            - github.com/atomcache/atomcache/internal/shm
          deny: *others
        nodetable:
          list-mode: lax
          files: ["**/internal/nodetable/*.go", "!$test"]
          allow:
            - github.com/atomcache/atomcache/internal/shm
          deny: *others
        mounttable:
          list-mode: lax
          files: ["**/internal/mounttable/*.go", "!$test"]
          allow:
            - github.com/atomcache/atomcache/atom
          deny: *others
        cache:
          list-mode: lax
          files: ["**/internal/cache/*.go", "!$test"]
          allow:
            - github.com/atomcache/atomcache/internal/local
            - github.com/atomcache/atomcache/internal/store
            - github.com/atomcache/atomcache/internal/policy
            - github.com/atomcache/atomcache/mirror
            - github.com/atomcache/atomcache/fetch
            - github.com/atomcache/atomcache/verify
            - github.com/atomcache/atomcache/atom
            - github.com/atomcache/atomcache/internal/schedule
          deny: *others
        local:
          list-mode: lax
          files: ["**/internal/local/*.go", "!$test"]
          allow:
            - github.com/atomcache/atomcache/internal/store
            - github.com/atomcache/atomcache/internal/policy
            - github.com/atomcache/atomcache/verify
            - github.com/atomcache/atomcache/atom
            - github.com/atomcache/atomcache/internal/schedule
          deny: [*ours, {pkg: net/http, desc: no network here}]
        store:
          list-mode: lax
          files: ["**/internal/store/*.go", "!$test"]
          allow:
            - github.com/atomcache/atomcache/internal/policy
            - github.com/atomcache/atomcache/verify
            - github.com/atomcache/atomcache/atom
          deny: [*ours, {pkg: net/http, desc: no network here}]
        policy:
          list-mode: lax
          files: ["**/internal/policy/*.go", "!$test"]
          allow:
            - github.com/atomcache/atomcache/verify
            - github.com/atomcache/atomcache/atom
          deny: [*ours, {pkg: net, desc: the rules are pure}, {pkg: os, desc: the rules are pure}, {pkg: sync, desc: the rules are pure}]
        mirror:
          list-mode: lax
          files: ["**/mirror/*.go", "!$test"]
          allow:
            - github.com/atomcache/atomcache/fetch
            - github.com/atomcache/atomcache/atom
            - github.com/atomcache/atomcache/internal/tomlfile
          deny: *others
        fetch:
          list-mode: lax
          files: ["**/fetch/*.go", "!$test"]
          allow:
            - github.com/atomcache/atomcache/internal/snapshot
            - github.com/atomcache/atomcache/internal/catalog
            - github.com/atomcache/atomcache/internal/archive
            - github.com/atomcache/atomcache/verify
            - github.com/atomcache/atomcache/atom
            - github.com/atomcache/atomcache/internal/git
            - github.com/atomcache/atomcache/internal/tomlfile
          deny: *others
        snapshot:
          list-mode: lax
          files: ["**/internal/snapshot/*.go", "!$test"]
          allow:
            - github.com/atomcache/atomcache/internal/catalog
            - github.com/atomcache/atomcache/internal/archive
            - github.com/atomcache/atomcache/atom
            - github.com/atomcache/atomcache/internal/git
          deny: *others
        catalog:
          list-mode: lax
          files: ["**/internal/catalog/*.go", "!$test"]
          allow:
            - github.com/atomcache/atomcache/atom
            - github.com/atomcache/atomcache/internal/printable
            - github.com/atomcache/atomcache/internal/tomlfile
          deny: *others
        archive:
          list-mode: lax
          files: ["**/internal/archive/*.go", "!$test"]
          allow:
            - github.com/atomcache/atomcache/atom
          deny: *others
        verify:
          list-mode: lax
          files: ["**/verify/*.go", "!$test"]
          allow:
            - github.com/atomcache/atomcache/atom
            - github.com/atomcache/atomcache/internal/printable
            - github.com/atomcache/atomcache/internal/tomlfile
          deny: [*ours, {pkg: net/http, desc: no network here}]
        atom:
          list-mode: lax
          files: ["**/atom/*.go", "!$test"]
          allow:
            - github.com/atomcache/atomcache/internal/printable
            - github.com/atomcache/atomcache/internal/tomlfile
          deny: *others
        leaves:
          list-mode: lax
          files: ["**/internal/{schedule,heap,git,shm,passfd,atomicfile,tomlfile,printable}/*.go", "!$test"]
          deny: *others
  exclusions:
    rules:
      - {path: _test\.go, linters: [revive], text: dot-imports}

issues:
  max-issues-per-linter: 0
  max-same-issues: 0

formatters:
  enable: [gofmt]
