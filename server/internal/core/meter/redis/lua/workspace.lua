-- The scripts begin with this file. It reads the call, which call.go describes, the workspace's own
-- state and the fields that the call names. Only finish writes, so an early return changes nothing.
local call, pack, unpackBytes, sub = redis.call, struct.pack, struct.unpack, string.sub
local min, max, floor, ceil = math.min, math.max, math.floor, math.ceil
local names, scopeBytes, requestBytes, job = ARGV, ARGV[#ARGV - 2], ARGV[#ARGV - 1], cmsgpack.unpack(ARGV[#ARGV])

-- Format 1 kept a hash under this key, so GET fails until that has been taken over.
local saved = redis.pcall('GET', KEYS[1])
local workspace = type(saved) == 'string' and cmsgpack.unpack(saved)
if not workspace or workspace.importing ~= job.importing then
  return { saved and 'unready' or 'missing' }
end

-- Time never goes back. After Redis's clock has stepped back, the callers' floor carries it forward.
local clock = call('TIME')
local realTime = clock[1] * 1000 + floor(clock[2] / 1000)
local reading = (job.time or realTime) * 1000
workspace.instant = max(workspace.instant, reading, job.floor - reading <= MAX_LEAD and job.floor or 0)

-- State that was last written by another process, or before a promotion, may be an old copy. Neither
-- happens within 50 ms. Redis forgets its last promotion when a first replica attaches.
if math.abs(realTime - workspace.checkedAt) >= 50 then
  local info = tostring(redis.pcall('INFO', 'server', 'replication'))
  local process = info:match('run_id:(%x+)') or info:match('master_replid:(%x+)') or ''
  local promotion = info:match('master_replid2:0*(%x*)') or ''
  job.reset = job.reset or process ~= workspace.process or promotion ~= '' and promotion ~= workspace.promotion
  workspace.process, workspace.promotion, workspace.checkedAt = process, promotion, realTime
end
if job.reset then
  workspace.instant, workspace.epoch, workspace.leastVersion = workspace.instant + 1, workspace.instant + 1, 0
end
local now, epoch = floor(workspace.instant / 1000), workspace.epoch

-- A field is known by its place in names. A bin is never empty, so a missing one has been evicted.
local stored, lost, count = {}, workspace.instant - reading > MAX_LEAD, 0
for bin, size in ipairs(job.bins) do
  local values = call('HMGET', KEYS[bin + 1], unpack(names, count + 1, count + size))
  lost = lost or not values[1] and call('EXISTS', KEYS[bin + 1]) == 0
  for i = 1, size do
    stored[count + i] = values[i]
  end
  count = count + size
end
if lost then
  if job.again then
    call('DEL', KEYS[1])
  end
  return { 'unready' }
end

-- changed has the new value of each field. The runs in newRuns are written only with their head.
-- Unpacking nothing makes an array of the right size, which is faster to fill out of order.
local changed, newRuns, runsRead, results = { unpack({}, 1, min(count, 4000)) }, {}, {}, {}

local function readRuns(field, bin)
  local runs = assert(call('HGET', KEYS[bin + 1], RUNS_FIELD .. names[field]), 'a head has no runs')
  runsRead[#runsRead + 1], runsRead[#runsRead + 2] = field, runs
  return runs
end

-- finish replies with all that Go needs to follow what has happened.
local function finish(status)
  local writes, last = {}, 0
  for bin, size in ipairs(status == 'done' and job.bins or {}) do
    local length = 0
    for field = last + 1, last + size do
      if changed[field] then
        writes[length + 1], writes[length + 2], length = names[field], changed[field], length + 2
        if newRuns[field] then
          writes[length + 1], writes[length + 2], length = RUNS_FIELD .. names[field], newRuns[field], length + 2
        end
      end
    end
    last = last + size
    if length > 0 then
      call('HSET', KEYS[bin + 1], unpack(writes, 1, length))
    end
  end
  saved = cmsgpack.pack(workspace)
  call('SET', KEYS[1], saved, 'KEEPTTL')
  return { status, saved, stored, runsRead, results }
end

local function shapeOf(number)
  job.shapes[number] = type(job.shapes[number]) == 'table' and job.shapes[number] or cmsgpack.unpack(job.shapes[number])
  return job.shapes[number]
end

-- A slot is counted until Go releases it, so Go must do that first wherever the count matters.
local function leasesHaveEnded()
  for index = #KEYS - INDEXES + 1, job.released and 0 or #KEYS do
    if call('ZRANGE', KEYS[index], '(0', now, 'BYSCORE', 'LIMIT', 0, 1)[1] then
      return true
    end
  end
  job.released = true
end

if job.version < workspace.leastVersion or now < job.from or now >= job.till then
  return finish('undone')
elseif job.readsSlots and leasesHaveEnded() then
  return finish('leases')
end
