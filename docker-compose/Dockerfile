# An image that stands in for hyperledger/fabric-orderer. From the repository's root, on any system:
#
#   docker build -t mir-orderer -f docker-compose/Dockerfile .
#
# `build-image` uses the stage `prebuilt` instead, which packs a binary of the host and pulls nothing.

# Any image with Rust, a C compiler, bash and glibc.
ARG BUILDER=rust:1.95-bookworm

# The stock image's defaults, on which deployments rely. That includes running as root: docker-compose.yaml does not.
FROM scratch AS base
ENV PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin FABRIC_CFG_PATH=/etc/hyperledger/fabric
VOLUME /etc/hyperledger/fabric /var/hyperledger
EXPOSE 7050
CMD ["orderer", "start"]

FROM base AS prebuilt
COPY root /
# A new volume takes its owner from the folder that it covers. The group is for a root that has no capabilities.
COPY --chown=65532:0 data /var/hyperledger

FROM ${BUILDER} AS build
WORKDIR /source
COPY . .
RUN cargo build --locked --release -p mir-orderer && bash docker-compose/gather target/release/mir-orderer /gathered

FROM base
COPY --from=build /gathered/root /
COPY --from=build --chown=65532:0 /gathered/data /var/hyperledger
