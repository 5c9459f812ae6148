# An application's image with its pinned atoms as plain files. It needs no FUSE, and no network once it is built.
# The build's context has atoms.lock, and the config.toml that names the sources.
# ATOMS_IMAGE is built from the Dockerfile at the top. If a source is a repository, BASE_IMAGE needs git.
ARG ATOMS_IMAGE=atoms
ARG BASE_IMAGE=debian:stable-slim

FROM ${ATOMS_IMAGE} AS atoms

FROM ${BASE_IMAGE} AS pinned
COPY --from=atoms /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
COPY --from=atoms /usr/local/bin/atoms /usr/local/bin/atoms
COPY config.toml /etc/atoms/config.toml
WORKDIR /app
COPY atoms.lock .
RUN ["atoms", "vendor", "/app/atoms"]

# A later layer, or an image that builds on this one, can move the pins. It writes only the atoms that have changed.
FROM pinned AS updated
RUN ["atoms", "update"]
RUN ["atoms", "vendor", "/app/atoms"]
