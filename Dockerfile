# An image that runs the mount itself. Run it with --device /dev/fuse --cap-add SYS_ADMIN --pid=host,
# and where AppArmor is in force, with --security-opt apparmor=unconfined.
# BUILD_IMAGE needs Go and CA certificates. RUNTIME_IMAGE needs nothing.
ARG BUILD_IMAGE=golang:1.26
ARG RUNTIME_IMAGE=scratch

FROM ${BUILD_IMAGE} AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG VERSION=devel
RUN CGO_ENABLED=0 go build -trimpath -ldflags "-s -w -X main.version=${VERSION}" -o /atoms ./cmd/atoms

FROM ${RUNTIME_IMAGE}
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
COPY --from=build /atoms /usr/local/bin/atoms
ENV HOME=/root PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin
ENTRYPOINT ["/usr/local/bin/atoms"]
CMD ["mount", "--foreground", "--allow-other"]
