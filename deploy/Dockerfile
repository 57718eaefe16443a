# From the repository's root: docker build -f deploy/Dockerfile -t rtse .
# For extras, add: --build-arg EXTRAS=powsybl,sparkplug
FROM python:3.11-slim AS build
WORKDIR /src
COPY pyproject.toml README.md ./
COPY deploy/constraints.txt deploy/install.sh deploy/start.sh deploy/
COPY rtse rtse
COPY simulators simulators
ARG EXTRAS=""
RUN sh deploy/install.sh /opt/rtse "$EXTRAS"

FROM python:3.11-slim
RUN useradd --system --uid 10001 --user-group rtse && install -d -o rtse -g rtse /var/lib/rtse
COPY --from=build /opt/rtse /opt/rtse
ENV RTSE_DATA=/var/lib/rtse
USER 10001:10001
VOLUME /var/lib/rtse
EXPOSE 9464
HEALTHCHECK --start-period=120s CMD ["python", "-c", "import urllib.request as u; u.urlopen('http://127.0.0.1:9464/healthz', timeout=5)"]
ENTRYPOINT ["/opt/rtse/start"]
CMD ["run", "/etc/rtse", "--http", "0.0.0.0:9464", "--log-json"]
