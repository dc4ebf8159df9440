# envoy.yaml with two changes: Envoy shows Weir a client certificate, and verifies JWTs itself.
# It reads UPSTREAM_API_KEY, and the files under /etc/envoy. docs/envoy.md has Weir's flags for it.
static_resources:
  listeners:
    - name: models
      address:
        socket_address: {address: 127.0.0.1, port_value: 10000}
      per_connection_buffer_limit_bytes: 65536
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: models
                use_remote_address: true
                stream_idle_timeout: 900s
                route_config:
                  virtual_hosts:
                    - name: models
                      domains: ["*"]
                      request_headers_to_remove: [authorization, x-api-key, api-key, x-weir-model]
                      request_headers_to_add:
                        - header: {key: authorization, value: "Bearer %ENVIRONMENT(UPSTREAM_API_KEY)%"}
                        - header: {key: x-api-key, value: "%ENVIRONMENT(UPSTREAM_API_KEY)%"}
                      routes:
                        - match: {prefix: /}
                          route: {cluster: upstream, timeout: 0s}
                http_filters:
                  - name: envoy.filters.http.jwt_authn
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.jwt_authn.v3.JwtAuthentication
                      providers:
                        corp:
                          issuer: https://id.example.com
                          audiences: [weir]
                          # By default Envoy takes a JWT for a minute after it has expired.
                          clock_skew_seconds: 1
                          # remote_jwks would follow the provider's changes of key.
                          local_jwks: {filename: /etc/envoy/jwks.json}
                          from_headers: [{name: authorization, value_prefix: "Bearer "}, {name: x-api-key}]
                          # Weir reads only the claims that have this name.
                          payload_in_metadata: weir
                      rules:
                        # What is not a good JWT goes on to Weir, which takes its keys and refuses the rest.
                        - match: {prefix: /}
                          requires: {requires_any: {requirements: [{provider_name: corp}, {allow_missing_or_failed: {}}]}}
                  - name: envoy.filters.http.ext_proc
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor
                      grpc_service:
                        envoy_grpc: {cluster_name: weir}
                      metadata_options:
                        forwarding_namespaces: {untyped: [envoy.filters.http.jwt_authn]}
                      processing_mode:
                        request_header_mode: SEND
                        request_body_mode: FULL_DUPLEX_STREAMED
                        request_trailer_mode: SEND
                        response_header_mode: SEND
                        response_body_mode: FULL_DUPLEX_STREAMED
                        response_trailer_mode: SEND
                      request_attributes: [source.address]
                      failure_mode_allow: false
                      status_on_error: {code: ServiceUnavailable}
                      message_timeout: 70s
                      allow_content_length_header: true
                      route_cache_action: CLEAR
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
    - name: weir
      circuit_breakers:
        thresholds: [{max_requests: 20000, max_pending_requests: 20000}]
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: {http2_protocol_options: {}}
      health_checks:
        - {grpc_health_check: {}, interval: 1s, no_traffic_interval: 1s, timeout: 5s, unhealthy_threshold: 1, healthy_threshold: 1}
      transport_socket:
        name: envoy.transport_sockets.tls
        typed_config:
          "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext
          common_tls_context:
            alpn_protocols: [h2]
            tls_certificates:
              - {certificate_chain: {filename: /etc/envoy/envoy.pem}, private_key: {filename: /etc/envoy/envoy.key}}
            validation_context:
              trusted_ca: {filename: /etc/envoy/ca.pem}
              match_typed_subject_alt_names: [{san_type: DNS, matcher: {exact: weir}}]
      load_assignment:
        cluster_name: weir
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 8443}}}
    - name: upstream
      load_assignment:
        cluster_name: upstream
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 8000}}}
