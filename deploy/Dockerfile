# From the repository's root: docker build -f deploy/Dockerfile -t eropsar .
ARG NODE_VERSION=24

# The full image has the compiler that the SQLite addon needs where no prebuilt one is to be had.
FROM node:${NODE_VERSION}-bookworm AS build
WORKDIR /build
COPY . .
RUN npm ci --ignore-scripts && npm run build
RUN npm pack --ignore-scripts && tar -xzf eropsar-*.tgz && chmod +x package/dist/cli/main.js
# The lock file has the better-sqlite3 that every Node can run. This takes the newest that fits this one.
RUN npm update better-sqlite3 --ignore-scripts && npm prune --omit=dev --ignore-scripts
RUN npm rebuild better-sqlite3 && mv node_modules package/

FROM node:${NODE_VERSION}-bookworm-slim
# Here, a service in any folder can import "eropsar".
COPY --from=build /build/package /node_modules/eropsar
RUN ln -s /node_modules/eropsar/dist/cli/main.js /usr/local/bin/eropsar && install -d -o 1000 -g 1000 /data
ENV NODE_ENV=production EROPSAR_CONFIG=/etc/eropsar/eropsar.yaml
USER 1000:1000
VOLUME /data
EXPOSE 7001 7101 7201
ENTRYPOINT ["eropsar"]
CMD ["serve"]
