-- A record is a scope's slots, and then a label and a run of numbers for each counter. It is unpacked
-- to a list, in which its shape gives each run a place, at. Runs that the shape lacks come last, and
-- stay packed.
local SLOTS = 1

-- A scope is a list too. These come first, and then the numbers that Go has given for it, whose
-- places are in its shape.
local FIELD, SHAPE, RECORD, OTHER_RUNS, LOGS = 1, 2, 3, 4, 5

-- rearrange puts a shape's runs first, and drops those of periods that have ended.
local function rearrange(value, shape)
  local runs, parts, position = {}, { sub(value, 1, 8) }, 9
  while position <= #value do
    local sort, ends = unpackBytes('<BxxxI4', value, position)
    if ends == 0 or ends * 60000 > now then
      runs[sub(value, position, position + 7)] = sub(value, position, position + 7 + RUN_SIZES[sort])
    end
    position = position + 8 + RUN_SIZES[sort]
  end
  assert(position == #value + 1, 'a record is cut short')
  for i, label in ipairs(shape.labels) do
    parts[i + 1], runs[label] = runs[label] or label .. string.rep('\0', RUN_SIZES[label:byte()]), nil
  end
  for _, run in pairs(runs) do
    parts[#parts + 1] = run
  end
  return table.concat(parts)
end

local function decode(value, shape)
  value = value or shape.blank
  local record, labels, places = #value >= #shape.blank and { unpackBytes(shape.format, value) }, shape.labels, shape.labelPlaces
  for i = 1, #labels do
    if not record or record[places[i]] ~= labels[i] then
      return decode(rearrange(value, shape), shape)
    end
  end
  return record, #value > #shape.blank and sub(value, #shape.blank + 1)
end

-- readScope returns the scope at a position in the call, and where it ends.
local function readScope(position)
  local field, number = unpackBytes('<I2I2', scopeBytes, position)
  local shape = job.shapes[number]
  local record, otherRuns = decode(stored[field], shape)
  local scope = { field, shape, record, otherRuns, false, unpackBytes(shape.given, scopeBytes, position + 4) }
  return scope, scope[#scope]
end

local function store(scope)
  local field, value = scope[FIELD], pack(scope[SHAPE].format, unpack(scope[RECORD]))
  add(writes, keyOf[field], names[field], scope[OTHER_RUNS] and value .. scope[OTHER_RUNS] or value)
  if scope[LOGS] then
    for window, log in pairs(scope[LOGS]) do
      if log.changed then
        add(writes, keyOf[field], window.logPrefix .. names[field], log.value)
      end
    end
  end
end
