FROM rust:1.95-bookworm AS build
# Pingora's zlib-ng needs cmake. Debian keeps only a package's latest version, so it is not pinned.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends cmake \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /build
COPY Cargo.toml Cargo.lock ./
COPY src src
RUN cargo build --release --locked --bin fuseline

# glibc and CA roots, with no shell or package manager.
FROM gcr.io/distroless/cc-debian12:nonroot
COPY --from=build /build/target/release/fuseline /usr/local/bin/fuseline
COPY LICENSE /usr/share/doc/fuseline/LICENSE
USER 7470:7470
ENTRYPOINT ["/usr/local/bin/fuseline"]
CMD ["run", "--config", "/etc/fuseline/fuseline.yaml"]
