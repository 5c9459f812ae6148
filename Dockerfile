# An image that runs the mount itself. Run it with --device /dev/fuse --cap-add SYS_ADMIN --pid=host,
# and where AppArmor is in force, with --security-opt apparmor=unconfined.
# It has no git, so no repository can be a source. `--target with-git` builds one that has git and ssh.
# BUILD_IMAGE needs Go and CA certificates. RUNTIME_IMAGE needs nothing, and GIT_IMAGE needs apt.
ARG BUILD_IMAGE=golang:1.26
ARG RUNTIME_IMAGE=scratch
ARG GIT_IMAGE=debian:stable-slim

FROM ${BUILD_IMAGE} AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG VERSION=devel
RUN CGO_ENABLED=0 go build -trimpath -ldflags "-s -w -X main.version=${VERSION}" -o /atoms ./cmd/atoms
RUN mkdir -p -m 1777 /empty/tmp

FROM ${GIT_IMAGE} AS with-git
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates git openssh-client && rm -rf /var/lib/apt/lists/*
COPY --from=build /atoms /usr/local/bin/atoms
ENTRYPOINT ["/usr/local/bin/atoms"]
CMD ["mount", "--foreground", "--allow-other"]

FROM ${RUNTIME_IMAGE}
COPY --from=build /empty/ /
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
COPY --from=build /atoms /usr/local/bin/atoms
ENV HOME=/root PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin
ENTRYPOINT ["/usr/local/bin/atoms"]
CMD ["mount", "--foreground", "--allow-other"]
