# docker run --network host --cap-drop ALL --cap-add NET_ADMIN --cap-add BPF --cap-add SYS_NICE \
#     --device /dev/net/tun --volume aqmd:/var/lib/aqmd aqmd run --wan eth0 --upload 20mbit --download 100mbit
ARG GO_IMAGE=golang:1.26
FROM ${GO_IMAGE} AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG VERSION=devel
RUN CGO_ENABLED=0 go build -trimpath -ldflags "-s -w -X main.release=${VERSION}" -o /aqmd ./cmd/aqmd

FROM scratch
COPY --from=build /aqmd /aqmd
ENV STATE_DIRECTORY=/var/lib/aqmd
HEALTHCHECK --interval=30s --timeout=15s CMD ["/aqmd", "health"]
ENTRYPOINT ["/aqmd"]
CMD ["run"]
