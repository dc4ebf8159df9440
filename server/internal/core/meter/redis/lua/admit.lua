-- This script decides requests as if one after another, and mirrors state/admit.go. Its steps are in
-- docs/meter.md. The results list the refused requests.
local WAIVES_COST, WAIVES_BASE, HALVES = MEASURES + 1, MEASURES + 2, MEASURES + 3

local function hasRoom(scope, limit, threshold, capacity, need)
  if not limit.gauge then
    return (limit.label and scope.runs[limit.label][limit.place] or scope.slots) + need <= capacity
  end
  return need <= capacity and levelAt(scope.runs[limit.gauge.label], limit.gauge, threshold, now) <= (limit.leaky and 0 or (capacity - need) * limit.gauge.scale)
end

-- fits reports whether a request fits, and lists the bursts that must begin for that.
local function fits(scope, amounts)
  local runs, given, bursts = scope.runs, scope.given, {}
  for _, limit in ipairs(scope.shape.limits) do
    local need, gate, burst = max(1, amounts[limit.measure] * (limit.measure >= COST and 1 + amounts[HALVES] or 1)), limit.gate, limit.burst
    local waived = amounts[WAIVES_COST] == 1 and limit.measure == COST or gate and runs[gate.label][USED] < gate.level
    if not waived and not hasRoom(scope, limit, given[limit.threshold], given[limit.capacity], need) then
      local run = burst and hasRoom(scope, limit, burst.threshold, burst.capacity, need) and runs[burst.label]
      local begun = run and run[DAY_END] > now and run[BEGUN] or 0
      if not run or run[ENDS] <= now and (now < run[ENDS] + burst.cooldown or begun >= burst.perDay) then
        return false
      end
      bursts[burst.label] = run[ENDS] <= now and { burst.label, now + burst.duration, burst.dayEnd, begun + 1 } or nil
    end
  end
  return true, bursts
end

local function take(scope, amounts)
  for label, run in pairs(scope.bursts) do
    scope.runs[label] = run
  end
  for _, window in ipairs(scope.shape.windows) do
    chargeWindow(scope, window, amounts[window.measureA], amounts[window.measureB] or 0)
  end
  for _, period in ipairs(scope.shape.periods) do
    chargePeriod(scope.runs[period.label], amounts[period.measure], amounts[period.measure])
  end
  scope.slots, scope.taken = scope.slots + (scope.shape.slots and 1 or 0), true
end

-- These are by a scope's position. opened has the scopes that needed a new head.
local opened, short, refused, position = {}, {}, {}, 1
while position <= #scopeBytes do
  local field, after = charge(position)
  if not changed[field] then
    local scope = open(position, after)
    charge(position, newHead(scope))
    opened[position], short[position] = scope, not changed[field] and scope or nil
    if scope.shape.slots and scope.slots + scope.requests > scope.given[scope.shape.slots] and leasesHaveEnded() then
      return finish('leases')
    end
  end
  position = after
end

-- decide reads the rest of a request, and charges its short scopes if it fits them all.
local function decide(at, fitting)
  local positions, amounts = { unpackBytes(POSITIONS:sub(1, 1 + 2 * requestBytes:byte(at)), requestBytes, at + AMOUNTS_SIZE) }, nil
  for i = 1, #positions - 1 do
    local scope = short[positions[i]]
    amounts = amounts or (scope or not fitting) and { unpackBytes(AMOUNTS, requestBytes, at + 1) }
    if scope and fitting then
      fitting, scope.bursts = fits(scope, amounts)
      fitting = fitting and (scope.based or scope.followed and amounts[WAIVES_BASE] == 1)
    end
  end
  for i = 1, amounts and #positions - 1 or 0 do
    local scope, sums = short[positions[i]], refused[positions[i]]
    if scope and fitting then
      take(scope, amounts)
    elseif not scope and not fitting then
      refused[positions[i]] = sums or {}
      for measure = 1, MEASURES do
        refused[positions[i]][measure] = (sums and sums[measure] or 0) + amounts[measure]
      end
    end
  end
  return fitting
end

local position, anyShort, leases, lease, header, score = 1, next(short), {}, nil, nil, nil
for request = 1, job.requests do
  local field, index, asked, body, size, at = unpackBytes('<I2BI4I2c0I2', requestBytes, position)
  local held, members = stored[field], leases[index] or {}
  if not held and not anyShort or decide(at, not held) then
    if asked ~= lease then
      lease, header, score = asked, pack('<dd', now + asked, workspace.instant), string.format('%.0f', now + asked)
    end
    changed[field], leases[index], members[#members + 1], members[#members + 2] = header .. body, members, score, names[field]
  else
    results[#results + 1] = request
    changed[field] = held and unpackBytes('<d', held) > now and sub(held, 1, SHARED_AT) .. '\1' .. sub(held, SHARED_AT + 2)
  end
  position = at + size
end

for at, sums in pairs(refused) do
  local field, after, _, requests, slotChange = unpackBytes('<I2I4dI2i2', scopeBytes, at)
  local head, levels = unpackHead(changed[field]), shapeOf(unpackBytes('<I2', scopeBytes, after - 5)).levels
  head[SLOTS], head[ADMITS] = head[SLOTS] - min(slotChange, sums[1]), head[ADMITS] - sums[1]
  for i, level in ipairs(levels) do
    head[LEVELS + i] = head[LEVELS + i] - (sums[level.measure] or 0) * level.scale
  end
  changed[field] = requests > sums[1] and packHead(head, #levels)
end
for _, scope in pairs(opened) do
  changed[scope.field] = scope.taken and newHead(scope) or changed[scope.field]
  close(scope)
end
for index, members in pairs(leases) do
  call('ZADD', KEYS[#KEYS - INDEXES + 1 + index], unpack(members))
end
workspace.announceUntil = job.waiting and now + WAIT_NOTICE or workspace.announceUntil
return finish('done')
