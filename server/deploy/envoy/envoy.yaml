# Envoy in front of a model server, with Weir as its external processor. docs/envoy.md explains it.
# It reads two variables: WEIR_TOKEN, a token with the admit scope, and UPSTREAM_API_KEY.
static_resources:
  listeners:
    - name: models
      address:
        socket_address: {address: 127.0.0.1, port_value: 10000}
      # With request_body_mode: BUFFERED, a body over this is a 413. Raise it to 33554432 then.
      per_connection_buffer_limit_bytes: 65536
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: models
                # Without this, a client chooses its own address with X-Forwarded-For.
                use_remote_address: true
                # A model may think for minutes before it writes.
                stream_idle_timeout: 900s
                route_config:
                  virtual_hosts:
                    - name: models
                      domains: ["*"]
                      # Weir removes these too. Here they go even if the filter is set to fail open.
                      request_headers_to_remove: [authorization, x-api-key, api-key, x-weir-model]
                      request_headers_to_add:
                        - header: {key: authorization, value: "Bearer %ENVIRONMENT(UPSTREAM_API_KEY)%"}
                        - header: {key: x-api-key, value: "%ENVIRONMENT(UPSTREAM_API_KEY)%"}
                      routes:
                        - match: {prefix: /}
                          # The default of 15 s would cut long answers. Add no retry_policy: Weir charges one attempt.
                          route: {cluster: upstream, timeout: 0s}
                http_filters:
                  - name: envoy.filters.http.ext_proc
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor
                      grpc_service:
                        envoy_grpc: {cluster_name: weir}
                        initial_metadata:
                          - {key: authorization, value: "Bearer %ENVIRONMENT(WEIR_TOKEN)%"}
                      processing_mode:
                        request_header_mode: SEND
                        request_body_mode: FULL_DUPLEX_STREAMED
                        request_trailer_mode: SEND
                        response_header_mode: SEND
                        response_body_mode: FULL_DUPLEX_STREAMED
                        response_trailer_mode: SEND
                      request_attributes: [source.address]
                      # If this is true, every request passes free of charge and without a key while Weir is away.
                      failure_mode_allow: false
                      status_on_error: {code: ServiceUnavailable}
                      # A request may wait in a queue for 60 s. The default is 200 ms, outside full duplex.
                      message_timeout: 70s
                      # Weir writes the length of each body that it changes.
                      allow_content_length_header: true
                      # This lets a route match on x-weir-model, the model that Weir granted.
                      route_cache_action: CLEAR
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
    - name: weir
      # Each request holds a stream until its reply ends, and the default allows 1,024.
      circuit_breakers:
        thresholds: [{max_requests: 20000, max_pending_requests: 20000}]
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: {http2_protocol_options: {}}
      # A replica that is stopping fails this, and gets no new requests. Set its --drain-delay to 2s or more.
      health_checks:
        - {grpc_health_check: {}, interval: 1s, no_traffic_interval: 1s, timeout: 5s, unhealthy_threshold: 1, healthy_threshold: 1}
      load_assignment:
        cluster_name: weir
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 8080}}}
    - name: upstream
      load_assignment:
        cluster_name: upstream
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 8000}}}
