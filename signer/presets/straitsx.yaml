title: StraitsX
engine: template
keys:
  ed25519: {}
options:
  payload_template: "{request_method}\n{path}\n{sorted_query}\n{timestamp}\n{nonce}\n{payload}"
  headers_map: {signature: X-SIGNATURE, timestamp: X-TIMESTAMP, nonce: X-NONCE, key_id: X-PUBLIC-KEY-ID}
  use_nonce: true
  nonce_format: uuid
  reformat_json: false
  max_skew: 300s
  warnings:
    - methods: [GET]
      with_body: true
      text: StraitsX's document says that a GET is always signed with an empty body, but this one has a body, which was signed. StraitsX may refuse it.
steps:
  - Make an Ed25519 key, and upload the PEM from `sidesign keys KEY_URI --format pem` in the dashboard.
  - Give the id shown beside it as key_id, and your API key in the header X-XFERS-APP-API-KEY.
starter: |
  key_id: your-public-key-id  # the dashboard shows it beside the uploaded public key
  base_url: https://api-sandbox.straitsx.com  # production is https://api.straitsx.com
  # headers:
  #   X-XFERS-APP-API-KEY: {env: STRAITSX_API_KEY}
cases:
  - key: ed25519
    key_id: pk-1
    time: 1640000000
    method: POST
    url: https://api.straitsx.com/v1/fx/payouts
    body: '{"amount": "100"}'
    base: "POST\n/v1/fx/payouts\n\n1640000000\n00000000-0000-4000-8000-000000000000\n{\"amount\": \"100\"}"
    sends: {X-SIGNATURE: ++//, X-TIMESTAMP: "1640000000", X-NONCE: 00000000-0000-4000-8000-000000000000, X-PUBLIC-KEY-ID: pk-1}
  - key: ed25519
    key_id: pk-1
    time: 1640000000
    method: get
    url: https://api.straitsx.com/v1/users/a%40b?page[size]=20&a=1&a1=2
    base: "GET\n/v1/users/a%40b\na1=2&a=1&page[size]=20\n1640000000\n00000000-0000-4000-8000-000000000000\n"
