# release.sh runs nfpm in the folder where it has laid out these files.
name: atoms
arch: ${GOARCH}
version: ${VERSION}
section: utils
maintainer: The atoms authors
description: |-
  read-only FUSE cache of versioned atoms
  Fetches specs, schemas and vocabularies when they are first read by path,
  verifies them, and serves them at the speed of the local disk.
license: MIT
recommends: [fuse3, ca-certificates]
umask: 0o022
contents:
  - {src: atoms, dst: /usr/bin/atoms}
  - {src: /usr/bin/atoms, dst: /sbin/mount.fuse.atoms, type: symlink}
  - {src: config.toml, dst: /etc/atoms/config.toml, type: config|noreplace}
  - {src: needrestart.conf, dst: /etc/needrestart/conf.d/atoms.conf, type: config|noreplace}
  - {src: systemd/atoms.service, dst: /usr/lib/systemd/system/atoms.service}
  - {src: systemd/user/atoms.service, dst: /usr/lib/systemd/user/atoms.service}
  - {src: completions/atoms.bash, dst: /usr/share/bash-completion/completions/atoms}
  - {src: completions/atoms.zsh, dst: /usr/share/zsh/vendor-completions/_atoms}
  - {src: completions/atoms.fish, dst: /usr/share/fish/vendor_completions.d/atoms.fish}
  - {src: man/*, dst: /usr/share/man/man1/}
  - {src: docs/*, dst: /usr/share/doc/atoms/}
  - {src: examples/*, dst: /usr/share/doc/atoms/examples/}
  - {src: LICENSE, dst: /usr/share/doc/atoms/copyright}
  - {src: THIRD-PARTY-LICENSES, dst: /usr/share/doc/atoms/THIRD-PARTY-LICENSES}
scripts:
  postinstall: ../debian/postinst
  preremove: ../debian/prerm
  postremove: ../debian/reload-units
