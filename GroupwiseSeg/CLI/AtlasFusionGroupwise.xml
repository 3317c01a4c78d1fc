<?xml version="1.0" encoding="utf-8"?>
<executable>
  <category>Segmentation.AtlasFusion batch</category>
  <title>Groupwise Fusion (batch)</title>
  <description>Segment a folder of scans together, so that they help each other. One atlas is enough.</description>
  <version>0.4.0</version>
  <license>Apache-2.0</license>
  <contributor>The AtlasFusion developers</contributor>
  <parameters>
    <label>Inputs and outputs</label>
    <description>Inputs and outputs</description>
    <directory>
      <name>scans</name>
      <longflag>scans</longflag>
      <label>Folder of scans</label>
      <description>The cohort.</description>
      <channel>input</channel>
    </directory>
    <directory>
      <name>atlases</name>
      <longflag>atlases</longflag>
      <label>Atlas library</label>
      <description>A folder with images/ and labels/. From a shell, a table too.</description>
      <channel>input</channel>
    </directory>
    <directory>
      <name>output</name>
      <longflag>output</longflag>
      <label>Output folder</label>
      <description>Gets labels, confidence maps, volumes and a report.</description>
      <channel>input</channel>
    </directory>
    <string-enumeration>
      <name>preset</name>
      <longflag>preset</longflag>
      <label>Preset</label>
      <description>Trades time for accuracy by setting the other options; any that you set yourself win. best is accurate plus a small network, which needs torch, and trains once per library for a few minutes, or a quarter of an hour for a whole brain.</description>
      <default>standard</default>
      <element>fast</element>
      <element>standard</element>
      <element>accurate</element>
      <element>best</element>
    </string-enumeration>
  </parameters>
  <parameters advanced="true">
    <label>Advanced</label>
    <description>Advanced</description>
    <string-enumeration>
      <name>effort</name>
      <longflag>effort</longflag>
      <label>Registration effort</label>
      <description>How finely, and for how many iterations, each atlas is deformed onto the scan. With preset, the preset decides.</description>
      <default>preset</default>
      <element>preset</element>
      <element>low</element>
      <element>medium</element>
      <element>high</element>
    </string-enumeration>
    <boolean>
      <name>registered</name>
      <longflag>registered</longflag>
      <label>Already registered</label>
      <description>The atlases and scans already lie on one grid: skip registration.</description>
      <default>false</default>
    </boolean>
    <string-enumeration>
      <name>prepared</name>
      <longflag>prepared</longflag>
      <label>Prepared library</label>
      <description>template registers the atlases once to a cached template, and then each scan only to that; no registers each atlas to each scan in full. With preset, the preset decides.</description>
      <default>preset</default>
      <element>preset</element>
      <element>no</element>
      <element>template</element>
    </string-enumeration>
    <integer>
      <name>max_atlases</name>
      <longflag>max_atlases</longflag>
      <label>Most atlases (atlases)</label>
      <description>Of a larger library, use this many: those most like the scan. With -1, the preset decides.</description>
      <default>-1</default>
      <constraints>
        <minimum>-1</minimum>
        <maximum>10000</maximum>
        <step>1</step>
      </constraints>
    </integer>
    <integer>
      <name>patch_radius</name>
      <longflag>patch_radius</longflag>
      <label>Patch radius (voxels)</label>
      <description>Half the width of the patches that are compared and that vote.</description>
      <default>2</default>
      <constraints>
        <minimum>1</minimum>
        <maximum>10</maximum>
        <step>1</step>
      </constraints>
    </integer>
    <integer>
      <name>search_radius</name>
      <longflag>search_radius</longflag>
      <label>Search radius (voxels)</label>
      <description>How far each atlas may look for a better matching patch. With -1, the preset decides.</description>
      <default>-1</default>
      <constraints>
        <minimum>-1</minimum>
        <maximum>10</maximum>
        <step>1</step>
      </constraints>
    </integer>
    <double>
      <name>alpha</name>
      <longflag>alpha</longflag>
      <label>Alpha</label>
      <description>Regularisation: larger values make the weights more equal.</description>
      <default>0.015</default>
      <constraints>
        <minimum>0.0001</minimum>
        <maximum>1000</maximum>
        <step>0.0001</step>
      </constraints>
    </double>
    <double>
      <name>beta</name>
      <longflag>beta</longflag>
      <label>Beta</label>
      <description>Larger values favour the best matching atlases more sharply.</description>
      <default>2.0</default>
      <constraints>
        <minimum>0.1</minimum>
        <maximum>6</maximum>
        <step>0.1</step>
      </constraints>
    </double>
    <double>
      <name>brightness</name>
      <longflag>brightness</longflag>
      <label>Brightness weight</label>
      <description>How much a patch loses for being far brighter or darker than the scan's. 0 compares patterns alone.</description>
      <default>1.0</default>
      <constraints>
        <minimum>0</minimum>
        <maximum>10</maximum>
        <step>1</step>
      </constraints>
    </double>
    <string-enumeration>
      <name>resolution</name>
      <longflag>resolution</longflag>
      <label>Working resolution</label>
      <description>auto works on a coarser copy of large scans, as far as the thinnest structure allows; full never does. Either way the labels lie on the scan's own grid.</description>
      <default>auto</default>
      <element>auto</element>
      <element>full</element>
    </string-enumeration>
    <string-enumeration>
      <name>cleaning</name>
      <longflag>cleaning</longflag>
      <label>Cleaning</label>
      <description>learned removes the specks and fills the holes that no atlas has, and erases labels that have no tissue.</description>
      <default>learned</default>
      <element>learned</element>
      <element>no</element>
    </string-enumeration>
    <string-enumeration>
      <name>device</name>
      <longflag>device</longflag>
      <label>Train the network on</label>
      <description>gpu trains the preset Best's network on a CUDA graphics card, if torch finds one. Its weights then differ from run to run.</description>
      <default>cpu</default>
      <element>cpu</element>
      <element>gpu</element>
    </string-enumeration>
    <boolean>
      <name>as_published</name>
      <longflag>as_published</longflag>
      <label>As published</label>
      <description>Run the method as its paper has it, without our changes to it. Options that you set yourself still win.</description>
      <default>false</default>
    </boolean>
    <double>
      <name>cohort_weight</name>
      <longflag>cohort_weight</longflag>
      <label>Cohort weight (lambda)</label>
      <description>The other scans' share of the vote, from 0 to 0.99. With -1 it follows the number of atlases.</description>
      <default>-1.0</default>
      <constraints>
        <minimum>-1</minimum>
        <maximum>0.99</maximum>
        <step>1</step>
      </constraints>
    </double>
    <integer>
      <name>neighbours</name>
      <longflag>neighbours</longflag>
      <label>Neighbours (scans)</label>
      <description>Each scan draws on this many of the most similar scans; 0 means all.</description>
      <default>20</default>
      <constraints>
        <minimum>0</minimum>
        <maximum>10000</maximum>
        <step>1</step>
      </constraints>
    </integer>
    <integer>
      <name>rounds</name>
      <longflag>rounds</longflag>
      <label>Most rounds (rounds)</label>
      <description>It stops earlier when no label changes.</description>
      <default>3</default>
      <constraints>
        <minimum>1</minimum>
        <maximum>50</maximum>
        <step>1</step>
      </constraints>
    </integer>
    <integer>
      <name>threads</name>
      <longflag>threads</longflag>
      <label>Threads</label>
      <description>Cores to use; 0 means all. It never changes the result.</description>
      <default>0</default>
      <constraints>
        <minimum>0</minimum>
        <maximum>1024</maximum>
        <step>1</step>
      </constraints>
    </integer>
    <string-enumeration>
      <name>kernels</name>
      <longflag>kernels</longflag>
      <label>Kernels</label>
      <description>numba registers and fuses with compiled code. numpy needs only what Slicer ships: it is several times slower, and registers with SimpleITK, so its labels differ. auto takes numba if it is installed.</description>
      <default>auto</default>
      <element>auto</element>
      <element>numba</element>
      <element>numpy</element>
    </string-enumeration>
    <string>
      <name>structures</name>
      <longflag>structures</longflag>
      <label>Only these structures</label>
      <description>Optional. Names or label values, as in Liver; Spleen.</description>
    </string>
    <string>
      <name>export</name>
      <longflag>export</longflag>
      <label>Export</label>
      <description>Optional. Any of rtstruct, seg, masks, stl, into the output folder. The first two need scans that are DICOM folders.</description>
    </string>
    <string>
      <name>scheduler</name>
      <longflag>scheduler</longflag>
      <label>Cluster scheduler</label>
      <description>Optional. The address of a Dask scheduler, whose workers see the same files.</description>
    </string>
  </parameters>
</executable>
