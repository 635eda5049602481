# An image that stands in for hyperledger/fabric-orderer. From the repository's root, on any system:
#
#   docker build -t mir-orderer -f docker-compose/Dockerfile .
#
# `build-image` uses the stage `prebuilt` instead, which packs a binary of the host and pulls nothing.

# Any image with Rust, a C compiler, bash and glibc.
ARG BUILDER=rust:1.95-bookworm

# Without a shell, WORKDIR is the way to make an empty folder.
FROM scratch AS folders
WORKDIR /writable/tmp
WORKDIR /writable/var/hyperledger/network
WORKDIR /writable/var/hyperledger/production/orderer

FROM scratch AS base
# A new volume takes its owner from the folder that it covers.
COPY --from=folders --chown=65532:65532 /writable /
ENV PATH=/usr/local/bin FABRIC_CFG_PATH=/etc/hyperledger/fabric
USER 65532:65532
EXPOSE 7050
CMD ["orderer", "start"]

FROM base AS prebuilt
COPY . /

FROM ${BUILDER} AS build
WORKDIR /source
COPY . .
RUN cargo build --locked --release -p mir-orderer && bash docker-compose/gather target/release/mir-orderer /gathered

FROM base
COPY --from=build /gathered /
